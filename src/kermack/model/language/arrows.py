"""Reads the arrow of a flow or an event: its two ends, and the groups that they name."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from kermack.errors import KermackError, suggest
from kermack.model.formulas import ONE, ZERO, Expression, apply, name, total
from kermack.model.formulas.expressions import substitute
from kermack.model.formulas.groups import EVERYONE, NEXT, Strata, part_name, split_name
from kermack.model.formulas.markers import by_group, within
from kermack.model.formulas.parser import FormulaError
from kermack.model.language.group_values import check_labels
from kermack.model.model import Compartment, Flow, Model

EVERY = "*"
_END = r"(?:(?:\w+|\*)(?:\s*\[[^\[\]]*\])?)?"
ARROW = rf"\s*(?P<source>{_END})\s*(?:->|→)\s*(?P<target>{_END})\s*"
# Stands for a flow's source until `*` and stages have been written out.
_SOURCE = name("the source")


@dataclass(frozen=True)
class Arrows:
    """Reads arrows between these compartments."""

    compartments: Mapping[str, Compartment]
    strata: Strata | None

    def attach(self, flow: Flow, arrow: re.Match[str]) -> Flow:
        """`flow` with the ends of `arrow`. One that changes only the group gets no target yet."""
        source, source_groups = self._end(arrow, "source")
        target, target_groups = self._end(arrow, "target")
        self._check_groups(source, source_groups, target, target_groups)
        if target == EVERY and source != EVERY:
            cause = "* as a target keeps people in their compartment, so the source must be * too."
            raise FormulaError(cause, "Name the compartment that they enter.")
        if source == target and set(target_groups) <= set(source_groups):
            raise FormulaError("the flow ends where it starts.", "Give it a different target.")
        target = None if target == source else target
        groups = {"source_groups": source_groups, "target_groups": target_groups}
        return replace(flow, source=source, target=target, **groups)  # type: ignore[arg-type]

    def _end(self, arrow: re.Match[str], end: str) -> tuple[str | None, tuple[str, ...]]:
        key, labels = split_name(arrow[end])
        key = key.strip()
        if key and key != EVERY and key not in self.compartments:
            remedy = f"{suggest(key, self.compartments)} Compartments are listed under [initial]."
            raise FormulaError(f"'{key}' is not a compartment.", remedy, arrow.start(end))
        return key or None, () if labels == [EVERYONE] and end == "source" else tuple(labels)

    def _check_groups(
        self, source: str | None, left: tuple[str, ...], target: str | None, right: tuple[str, ...]
    ) -> None:
        strata = self.strata
        named = [x for x in right if x != NEXT or strata is None or x in strata.groups]
        for key, labels in ((source, list(left)), (target, named)):
            if labels:
                check_labels(strata, str(key), labels)
        if strata is None:
            return
        for label in named:
            if label not in strata.groups:
                cause = f"'{part_name(str(target), right)}' does not say which group people enter."
                raise FormulaError(cause, f"Name one, such as {next(iter(strata.groups))}.")
        if len(named) < len(right) and len(strata.axes.keys() & left) != 1:
            first = strata.dimensions[0].name
            cause = f"'{NEXT}' needs a source that names the one kind of group to move along."
            raise FormulaError(cause, f"Write *[{first}] -> *[{NEXT}].")

    def sources(self, flow: Flow) -> list[str]:
        """The compartments that `flow` takes people from."""
        if flow.source != EVERY:
            return [flow.source] if flow.source else []
        people = (key for key, c in self.compartments.items() if not c.is_counter)
        return [key for key in people if key != flow.target or flow.target_groups]

    def check_ends(self, flow: Flow) -> None:
        ends = [self.compartments[end] for end in (*self.sources(flow), flow.target) if end]
        kinds = {(end.is_counter, end.population) for end in ends}
        if len(kinds) > 1 and any(end.population for end in ends):
            cause = "nobody can move from one population to another."
            raise FormulaError(cause, "Let the rate of a flow in one depend on the other instead.")
        if len(kinds) > 1:
            remedy = 'To count those who pass along a flow, write "-> counter: count(100%, flow)".'
            raise FormulaError("people cannot move between the population and a counter.", remedy)
        if not flow.moves_people and (flow.source or kinds != {(True, "")}):
            remedy = 'List the counter under [counters], and write "-> counter: count(100%, flow)".'
            raise FormulaError("a count takes nobody away, and can only add to a counter.", remedy)

    def indicator(self, labels: Collection[str]) -> Expression:
        """1 for those who are in all these groups, and 0 for the others."""
        inside, strata = ONE, self.strata
        for label in sorted(labels):
            if strata and label in strata.groups:
                axis = strata.groups[label][0]
                every = strata.dimensions[axis].labels
                inside *= by_group(axis, (ONE if other == label else ZERO for other in every))
        return inside

    def in_proportion(self, flow: Flow) -> Flow:
        """A number of people, taken from the parts of its source in proportion to their sizes."""
        part, whole = _SOURCE, total(map(name, self.sources(flow)))
        if flow.source_groups:
            part, whole = (within(flow.source_groups, x) for x in (part, whole))
        return replace(flow, rate=flow.rate * apply("per", part, whole))

    def written_out(self, flows: Mapping[str, Flow]) -> tuple[list[Flow], dict[str, Expression]]:
        """The flows, with a copy for each compartment in place of `*`, and the sums of copies."""
        copied = {key: self.sources(flow) for key, flow in flows.items() if flow.source == EVERY}
        parts: list[Flow] = []
        for key, flow in flows.items():
            if flow.of in copied and not flow.moves_people:
                copied[key] = copied[flow.of]
            if key not in copied:
                is_part = flow.of in copied
                parts.append(replace(flow, of=f"{flow.of}_{flow.source}") if is_part else flow)
            for source in copied.get(key, ()):
                parts.append(
                    replace(
                        flow,
                        name=f"{key}_{source}",
                        source=flow.source and source,
                        target=None if flow.target == source else flow.target,
                        of=flow.of and f"{flow.of}_{source}",
                    )
                )
        return parts, {key: total(name(f"{key}_{x}") for x in copied[key]) for key in copied}


def with_ends_settled(model: Model) -> Model:
    """Completes the flows that had to wait until their source was divided into stages."""
    flows = dict(model.flows)
    for key, flow in model.flows.items():
        if flow.source and (flow.event or flow.has_total_rate):
            flow = replace(flow, rate=substitute(flow.rate, {_SOURCE.value: name(flow.source)}))
        if flow.target_groups and flow.target is None:
            flow = replace(flow, target=flow.source)
        flows[key] = flow
    return replace(model, flows=flows)


def check_unused(parts: list[Flow], stated: Mapping[str, Flow], taken: Mapping[str, str]) -> None:
    """Refuses a part of a flow whose name the study has given to something else."""
    seen = set[str]()
    for part in parts:
        is_stated = part.name in stated and stated[part.name].source == part.source
        if part.name in seen or (part.name in taken and not is_stated):
            cause = f"a part of this line needs the name '{part.name}', which is in use."
            raise KermackError(cause, f"Give '{part.name}' another name.", part.place)
        seen.add(part.name)

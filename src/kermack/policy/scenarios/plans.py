"""A plan says which measures are taken, and from when to when."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from kermack.model.language.document import Document
from kermack.model.timeline import Timeline
from kermack.policy.fitted import left_out, level_from
from kermack.policy.measures import Measures, check_measure_names
from kermack.policy.settings import ScenarioSettings

MOST_SEARCHED = 10
BASELINE, RECOMMENDED, NEAREST = "baseline", "recommended", "nearest"


@dataclass(frozen=True)
class Plan:
    """A set of interventions, each with its start and end.

    Each measure is in force, or may be triggered, from its start up to but not at its end.

    The end is infinite for a measure that has none.
    """

    windows: tuple[tuple[str, float, float], ...] = ()

    @property
    def measures(self) -> list[str]:
        return [key for key, _, _ in self.windows]

    @property
    def start(self) -> float | None:
        return min((start for _, start, _ in self.windows), default=None)

    def last_end(self, before: float) -> float | None:
        """The last time `before` this one at which a measure ends."""
        return max((end for _, _, end in self.windows if end < before), default=None)


@dataclass(frozen=True)
class Calendar:
    """Places measures between the `origin` of the scenarios and their `end`."""

    measures: Measures
    timeline: Timeline
    origin: float
    end: float

    def plan(self, names: Collection[str], not_before: float | None = None) -> Plan:
        """The plan that takes the measures in `names`, none starting before `not_before`.

        A delay shortens a measure that has an end, and shifts one that lasts so many days.
        """
        windows = []
        for key, measure in self.measures.by_name.items():
            start = self.stated_start(key)
            start = start if not_before is None else max(start, not_before)
            end = math.inf if measure.days is None else start + measure.days
            if measure.end is not None:
                end = self.timeline.time(measure.end, measure.place)
            start = max(start, self.origin)
            if key in names and start < min(end, self.end):
                windows.append((key, start, end))
        return Plan(tuple(windows))

    def stated_start(self, key: str) -> float:
        measure = self.measures.by_name[key]
        if measure.start is None:
            return self.origin
        return self.timeline.time(measure.start, measure.place)

    def warnings(self) -> Iterator[str]:
        first, last = self.timeline.label(self.origin), self.timeline.label(self.end)
        unfitted = left_out(self.measures, self.timeline, self.origin)
        for key in self.measures.by_name:
            yield from self._beside_fitted(key)
            if not self.plan([key]).windows:
                yield (
                    f"The measure '{key}' is never in force between {first} and {last}, the period "
                    "of the scenarios. Change its dates or the horizon."
                )
            elif key in unfitted and self.origin > 0:
                yield unfitted[key]
            elif self.stated_start(key) < self.origin:
                yield (
                    f"The measure '{key}' starts before {first}, where the scenarios begin, so it "
                    "is applied from then. If it was already in force, the fit includes its effect "
                    "and it is counted twice."
                )

    def _beside_fitted(self, key: str) -> Iterator[str]:
        """Warnings of a measure that does not fit the dates of the fitted ones."""
        measure = self.measures.by_name[key]
        for _, start, end in self.plan([key]).windows:
            days = np.arange(start, min(end, self.end))
            for other, fitted in self.measures.fitted.items():
                overlaps = level_from(fitted, self.timeline, days).any()
                if other in measure.lifts and not overlaps:
                    yield f"'{key}' lifts '{other}' when that is not in force. Change their dates."
                can_be_lifted = any(other in x.lifts for x in self.measures.by_name.values())
                is_repeated = measure.stated.get("repeats") == other and not can_be_lifted
                is_barred = is_repeated or self.measures.clash([key, other])
                if is_barred and overlaps and other not in measure.lifts:
                    yield (
                        f"The fitted measure '{other}' is still in force when '{key}' is, and both "
                        f"apply. Give '{other}' an end, or give '{key}' lifts = \"{other}\"."
                    )


def idle_names(settings: ScenarioSettings, measures: Measures) -> Iterator[str]:
    """Warnings of fitted measures that are named as if a scenario could take or leave them."""
    lists = [
        *settings.compare.values(),
        [] if isinstance(settings.search, bool) else settings.search,
    ]
    for key in (x for x in measures.fitted if any(x in names for names in lists)):
        yield (
            f"'{key}' is fitted, so every scenario has it on its own dates, and naming it under "
            f'[scenarios] changes nothing. To use it again, add a measure with repeats = "{key}".'
        )


def check_lifted(measures: Measures) -> None:
    for key, measure in measures.by_name.items():
        for other in (x for x in measure.lifts if x not in measures.fitted):
            cause = f"'{other}' is not a fitted measure, so the baseline does not have it."
            remedy = f"Give '{other}' fitted = true, or else an end."
            raise measures.effects.document.error(("measures", key, "lifts"), cause, remedy)


def check_scenarios(document: Document, settings: ScenarioSettings, measures: Measures) -> None:
    for key in measures.by_name.keys() & {BASELINE, RECOMMENDED, NEAREST}:
        cause = f"'{key}' is the name of a scenario that Kermack adds."
        raise document.error(("measures", key), cause, "Give the measure another name.")
    for title, names in settings.compare.items():
        keys = ("scenarios", "compare", title)
        check_measure_names(document, keys, names, measures.declared)
        if title in (BASELINE, RECOMMENDED, NEAREST, *measures.by_name):
            cause = f"'{title}' is the name of a scenario that Kermack adds."
            raise document.error(keys, cause, "Give yours another name.")
        if clash := measures.clash(names):
            cause = f"'{clash[0]}' and '{clash[1]}' exclude each other."
            raise document.error(keys, cause, "Put them in separate scenarios.")
    listed = [] if isinstance(settings.search, bool) else settings.search
    check_measure_names(document, ("scenarios", "search"), listed, measures.declared)
    for key in (x for x in listed if measures.declared[x].lifts):
        cause = f"'{key}' lifts a measure, and the search only adds measures."
        remedy = (
            f"Leave it out. To search with '{measures.declared[key].lifts[0]}' lifted, end that."
        )
        raise document.error(("scenarios", "search"), cause, remedy)
    names = searched(settings, measures)
    if len(names) > MOST_SEARCHED:
        cause = f"{len(names)} measures make too many combinations to search."
        remedy = f"List at most {MOST_SEARCHED} under [scenarios] as search = [...]."
        raise document.error(("scenarios", "search"), cause, remedy)


def searched(settings: ScenarioSettings, measures: Measures) -> list[str]:
    if isinstance(settings.search, bool):
        return [key for key, x in measures.by_name.items() if not x.lifts] * settings.search
    return [key for key in dict.fromkeys(settings.search) if key in measures.by_name]


def allowed_combinations(names: list[str], measures: Measures) -> list[tuple[str, ...]]:
    every = (chosen for size in range(len(names) + 1) for chosen in combinations(names, size))
    return [chosen for chosen in every if measures.clash(chosen) is None]

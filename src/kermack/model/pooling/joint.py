"""The joint prior of a model's unknowns, some of which are drawn given others.

A prior with fixed arguments has a standard normal coordinate. A conditional prior has a centred
one: the link of its value, shifted and scaled by constants so that 0 is its median, given the
medians of its parents, and its sd under the joint prior is about 1.
"""

from __future__ import annotations

import graphlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from kermack.model.formulas.expressions import (
    Expression,
    evaluate,
    evaluating,
    name,
    names_in,
    number,
    substitution,
    total,
)
from kermack.model.pooling.conditional import ConditionalPrior
from kermack.model.priors import Prior

_COORDINATE = " coordinate"
_evaluator = lru_cache(maxsize=256)(evaluating)


@dataclass(frozen=True, kw_only=True)
class CentredPrior(Prior):
    """A conditional prior as its coordinate sees it: `value` takes the coordinate to the value.

    Where the bounds are estimated, `value` and `support` hold for the parents' medians.
    """

    formula: Expression
    text: str

    def value(self, z: Any) -> Any:
        return evaluate(self.formula, {_COORDINATE: z})

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Pool:
    """The coordinates that are drawn from one conditional prior.

    `location` and `scale` are the mean and sd of each, given the coordinates `parents`.
    """

    members: tuple[int, ...]
    location: Expression
    scale: Expression
    parents: tuple[int, ...]


class _OnDemand(dict[str, Any]):
    def __init__(self, compute: Callable[[str], Any]) -> None:
        self._compute = compute

    def __missing__(self, key: str) -> Any:
        return self.setdefault(key, self._compute(key))


class JointPrior:
    """The priors by label, in the order of their coordinates. Formulas here name those labels."""

    def __init__(self, declared: Mapping[str, Prior | ConditionalPrior]) -> None:
        self.declared = dict(declared)
        self.index = {label: i for i, label in enumerate(declared)}
        given = {k: prior for k, prior in declared.items() if isinstance(prior, ConditionalPrior)}
        order = graphlib.TopologicalSorter({k: p.parents for k, p in given.items()}).static_order()
        # Parents come before their children.
        self.conditional = {label: given[label] for label in order if label in given}
        self.centred = sorted(self.index[label] for label in given)
        self.standard = [i for label, i in self.index.items() if label not in given]
        self._members: dict[ConditionalPrior, list[str]] = {}
        for label, prior in self.conditional.items():
            self._members.setdefault(prior, []).append(label)
        self._units = {prior: self._unit(labels[0]) for prior, labels in self._members.items()}
        seen = {prior: self._as_centred(prior) for prior in self._members}
        self.priors = {k: p if isinstance(p, Prior) else seen[p] for k, p in declared.items()}

    @cached_property
    def _expanded(self) -> dict[Expression, Expression]:
        return {}

    def ancestors(self, labels: Iterable[str]) -> list[str]:
        """These labels, and all that their priors depend on."""
        found = list(dict.fromkeys(labels))
        for label in found:
            if label in self.conditional:
                found += [key for key in self.conditional[label].parents if key not in found]
        return found

    def drawn(self, normal_of: Callable[[str], Any]) -> tuple[Mapping[str, Any], dict[str, Any]]:
        """Values from standard normal numbers, worked out when asked for, and their links."""
        links: dict[str, Any] = {}

        def value_of(label: str) -> Any:
            prior, z = self.declared[label], normal_of(label)
            if isinstance(prior, Prior):
                return prior.value(z)
            value, links[label] = prior.drawn(z, values)
            return value

        values = _OnDemand(value_of)
        return values, links

    def _around_medians(self, labels: list[str]) -> tuple[Mapping[str, Any], dict[str, Any]]:
        """`drawn` at the medians, then with each label in turn an sd higher, then an sd lower."""
        steps = np.eye(len(labels))
        normals = dict(zip(labels, np.hstack([steps[:, :1] * 0, steps, -steps]), strict=True))
        return self.drawn(lambda label: normals.get(label, np.zeros(1)))

    def _unit(self, label: str) -> tuple[float, float]:
        """The link at coordinate 0, and its change over one unit of the coordinate."""
        values, links = self._around_medians(self.ancestors([label]))
        values[label]
        higher, lower = np.split(links[label][1:], 2)
        return float(links[label][0]), float(np.sqrt(np.nansum((higher - lower) ** 2))) / 2 or 1.0

    def _linked(self, prior: ConditionalPrior, label: str) -> Expression:
        centre, width = self._units[prior]
        return centre + width * name(label + _COORDINATE)

    def _as_centred(self, prior: ConditionalPrior) -> CentredPrior:
        medians = self.drawn(lambda _: 0.0)[0]
        typical = substitution({key: number(medians[key]) for key in prior.parents})
        low, high = (typical(bound).value for bound in prior.support)
        formula = typical(prior.value(self._linked(prior, "")))
        return CentredPrior(prior.family, (), low, high, formula=formula, text=prior.text)

    def _of_leaves(self, formula: Expression) -> Expression:
        """A formula in terms of fixed priors' labels and conditional priors' coordinates only."""
        if formula not in self._expanded:
            named = [(key, self.conditional.get(key)) for key in names_in(formula)]
            values = {k: self._of_leaves(p.value(self._linked(p, k))) for k, p in named if p}
            self._expanded[formula] = substitution(values)(formula)
        return self._expanded[formula]

    def evaluate(self, formulas: Iterable[Expression], points: np.ndarray) -> list[np.ndarray]:
        """The values of formulas at each of the points."""

        def leaf(key: str) -> Any:
            if key in self.index:
                return self.priors[key].value(points[self.index[key]])
            return points[self.index[key.removesuffix(_COORDINATE)]]

        values = _evaluator(*map(self._of_leaves, formulas))(_OnDemand(leaf))
        shape = points.shape[1:]
        return [x if x.shape == shape else np.broadcast_to(x, shape) for x in values]

    def substitution(
        self, coordinates: Sequence[Expression], quantile: Callable[[Prior, int], Expression]
    ) -> Callable[[Expression], Expression]:
        """What writes a formula in terms of the coordinates.

        `quantile(prior, i)` is the formula of a fixed prior's value at coordinate i.
        """
        leaves = {label + _COORDINATE: coordinates[self.index[label]] for label in self.conditional}
        for label, prior in self.declared.items():
            if isinstance(prior, Prior):
                leaves[label] = quantile(prior, self.index[label])
        substituted = substitution(leaves)
        return lambda formula: substituted(self._of_leaves(formula))

    @cached_property
    def log_density(self) -> Expression:
        """The log density of the centred coordinates given their parents, up to a constant."""
        return total(p.log_density(self._linked(p, label)) for label, p in self.conditional.items())

    def from_normal(self, normals: np.ndarray) -> np.ndarray:
        """Coordinates drawn from the joint prior, given a standard normal number for each."""
        if not self.conditional:
            return normals
        points = normals.copy()
        values, links = self.drawn(lambda label: normals[self.index[label]])
        for label, prior in self.conditional.items():
            values[label]
            centre, width = self._units[prior]
            points[self.index[label]] = (links[label] - centre) / width
        return points

    def simulated(self, draws: int) -> Mapping[str, np.ndarray]:
        """The same draws from the joint prior each time, by label."""
        return self.drawn(
            lambda label: np.random.default_rng(self.index[label]).standard_normal(draws)
        )[0]

    def coordinates_of(self, *formulas: Expression) -> tuple[int, ...]:
        """The coordinates that formulas depend on."""
        leaves = names_in(*map(self._of_leaves, formulas))
        return tuple(sorted(self.index[key.removesuffix(_COORDINATE)] for key in leaves))

    @cached_property
    def pools(self) -> list[Pool]:
        pools = []
        for prior, labels in self._members.items():
            (mean, sd), (centre, width) = prior.moments(), self._units[prior]
            members = tuple(sorted(self.index[label] for label in labels))
            parents = self.coordinates_of(mean, sd)
            pools.append(Pool(members, (mean - centre) / width, sd / width, parents))
        return pools

    @cached_property
    def spreads(self) -> list[int]:
        """The coordinates that set how far apart the members of a pool are."""
        held, labels = set[int](), list(self.index)
        for pool in self.pools:
            if not (candidates := self.coordinates_of(pool.scale)):
                continue
            points = np.zeros((len(labels), len(candidates) + 1))
            points[candidates, np.arange(len(candidates)) + 1] = 0.1
            location, scale = self.evaluate([pool.location, pool.scale], points)
            widening = np.abs(scale[1:] - scale[0])
            # One that moves the pool more than it widens it is a location, unless all are.
            ratios = np.nan_to_num(widening / (np.abs(location[1:] - location[0]) + 1e-12))
            held.update(np.compress(ratios >= min(1, ratios.max()), candidates).tolist())
        return sorted(held)

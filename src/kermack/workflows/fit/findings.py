"""What a fit and its forecast say, in plain sentences."""

from collections.abc import Sequence

import numpy as np

from kermack.forecast.capacity import Exceedance
from kermack.forecast.checks import Assessment
from kermack.forecast.projection import Projection
from kermack.inference.estimate import Estimate
from kermack.inference.problem import Problem
from kermack.report import key_figures, words
from kermack.report.page import Brief, KeyFigure
from kermack.specification import Specification

_MOST_SERIES_DESCRIBED = 6


def interval_kind(estimate: Estimate) -> str:
    """Whether the estimate's intervals are `credible` (of a posterior) or `confidence` ones."""
    return "credible" if estimate.best is None else "confidence"


def brief(
    specification: Specification,
    problem: Problem,
    projection: Projection,
    exceedances: Sequence[Exceedance],
) -> Brief:
    """The trend, the limit most at risk and the first columns ahead, in a sentence and figures."""
    timeline, figures, clauses = problem.timeline, [], []
    origin, end = (words.short_day(timeline, t) for t in (projection.origin, projection.end))
    if projection.rt is not None and not np.isnan(now := projection.rt.at(projection.origin)).any():
        figures.append(key_figures.from_draws(f"Rt on {origin}", now))
        clauses.append(key_figures.verdict(now))
    if worst := max(exceedances, key=lambda found: found.chance, default=None):
        label, chance = specification.label(worst.variable), words.chance(worst.chance)
        limit = words.exact(worst.limit)
        figures.append(KeyFigure(f"Chance of overflow by {end}", chance, f"{label} over {limit}"))
        clauses.append(
            f"the chance that '{label}' passes its capacity of {limit} by {end} is {chance}"
        )
    ahead = []
    for column, stream in problem.streams.items() if projection.end > projection.origin else ():
        series, label = (
            projection.series[column].after(projection.origin),
            specification.label(column),
        )
        whole = stream.observation.family.counts
        if problem.counts_flows(stream) and whole:
            when = f"in the {projection.end - projection.origin:g} days to {end}"
            ahead.append(key_figures.from_draws(f"{label} {when}", series.draws.sum(axis=0), whole))
        else:
            when = f"on {end}"
            ahead.append(
                key_figures.ranged(f"{label} {when}", *series.bands[-1, 1::2], whole=whole)
            )
        if len(ahead) == 1 and not worst:
            clauses.append(f"the forecast for '{label}' is {ahead[0].value} {when}")
    figures += ahead
    if projection.r0 is not None and not np.isnan(projection.r0).any():
        figures.append(key_figures.from_draws("R0, before any infection", projection.r0))
    figures.append(KeyFigure("Checks of the fit", "passed", f"on {problem.size:,} values"))
    if not ahead:
        clauses.append("the model passes its checks against the data")
    sentence = "; ".join(clauses)
    return Brief(f"{sentence[0].upper()}{sentence[1:]}.", figures[:4])


def trend(problem: Problem, projection: Projection, kind: str) -> list[str]:
    if projection.rt is None:
        return []
    now = projection.rt.at(projection.origin)
    if np.isnan(now).any():
        return []
    growing = float((now > 1).mean())
    direction = key_figures.verdict(now)
    return [
        f"{direction}. On {words.day(problem.timeline, projection.origin)} the number that each "
        f"case infects, Rt, was {words.interval(now, kind=kind)}; the chance that it is above 1 "
        f"is {words.chance(growing)}."
    ]


def forecasts(specification: Specification, problem: Problem, projection: Projection) -> list[str]:
    if projection.end == projection.origin:
        return []
    end, sentences = words.day(problem.timeline, projection.end), []
    for column, stream in list(problem.streams.items())[:_MOST_SERIES_DESCRIBED]:
        ahead, label = (
            projection.series[column].after(projection.origin),
            specification.label(column),
        )
        whole = stream.observation.family.counts
        if problem.counts_flows(stream) and whole:
            days = projection.end - projection.origin
            total = words.interval(ahead.draws.sum(axis=0), whole, "prediction")
            sentences.append(f"{label}: {total} in all over the {days:g} days to {end}.")
        else:
            seen = words.day(problem.timeline, stream.times[-1])
            last = f"{words.exact(stream.values[-1])} on {seen}"
            if stream.incomplete and stream.incomplete.rows[-1] == len(stream.times) - 1:
                last = f"a nowcast of {words.amount(stream.values[-1])} on {seen}"
            elif stream.censored[-1]:
                last = f"{stream.text(-1)} on {seen}"
            _, low, _, middle, _, high = ahead.bands[-1]
            value = words.ranged(low, middle, high, whole, "prediction")
            sentences.append(f"{label}: {value} on {end}, against {last}.")
    return sentences


def late_reports(specification: Specification, problem: Problem) -> list[str]:
    sentences = []
    for column, stream in problem.streams.items():
        if (late := stream.incomplete) is None:
            continue
        first, last = (words.day(problem.timeline, stream.times[row]) for row in late.rows[[0, -1]])
        whole = stream.observation.family.counts
        final = words.ranged(late.lower[-1], late.medians[-1], late.upper[-1], whole, "prediction")
        sentences.append(
            f"{specification.label(column)}: reports are still incomplete from {first} on, which "
            f"the fit allows for. For {last}, the {words.exact(late.reported[-1])} reported so far "
            f"should end at {final}."
        )
    return sentences[:_MOST_SERIES_DESCRIBED]


def basis(problem: Problem, projection: Projection, assessment: Assessment) -> list[str]:
    shares = {c.column: c.observed for c in assessment.checks if c.kind == "coverage"}
    inside = round(sum(shares[key] * len(s.values) for key, s in problem.streams.items()))
    sentence = (
        f"The fit passes its checks, and its 95% prediction intervals hold {inside:,} of the "
        f"{problem.size:,} values in the data."
    )
    if projection.end == projection.origin:
        return [sentence]
    if varying := list(dict.fromkeys(x.name.partition("[")[0] for x in problem.space.walks)):
        verb = "keeps" if len(varying) == 1 else "keep"
        assumed = f"that {words.listed(varying)} {verb} varying over time as much as so far"
    else:
        assumed = "that behaviour and interventions change only as the study states"
    return [f"{sentence} The forecast assumes {assumed}."]

"""The parts of an analysis report on equilibria and on sensitivity."""

import math
from collections import Counter

import pandas as pd

from kermack.analysis.equilibria import Equilibrium
from kermack.analysis.mathematics import Mathematics
from kermack.analysis.trajectories import Trajectories
from kermack.report import sections, words
from kermack.report.page import Section
from kermack.report.typesetting import matrix_block, remark
from kermack.report.words import amount
from kermack.specification import Specification
from kermack.workflows.analyze import charts

_MOST_ROWS = 30
_OUTCOMES = {"r0": "R0", "peak": "Peak", "final_size": "Final size"}


def equilibria_section(specification: Specification, mathematics: Mathematics) -> Section:
    heading, found, timeline = "Equilibria", mathematics.equilibria, mathematics.space.timeline
    if found is None:
        return Section(heading, [str(mathematics.why_no_equilibria)])
    if not found:
        text = (
            "None was found: from every state tried, some flow keeps running until its source is "
            "empty, or the population grows or shrinks without end."
        )
        return Section(heading, [text])
    paragraphs = [
        "An equilibrium is stable if small disturbances die down: if no eigenvalue of the Jacobian "
        f"has a real part above 0. Eigenvalues are per {timeline.unit_name}."
    ]
    if any((one.eigenvalues == 0).any() for one in found):
        paragraphs[0] += (
            " Those of 0 belong to totals that nothing restores, such as the size of the "
            "population or the number immune: along them lie further equilibria."
        )
    if mathematics.transmission and all(one.kind == "disease-free" for one in found):
        paragraphs.append("No endemic equilibrium, at which infection persists, was found.")
    keys, drawing = list(found[0].state), None
    columns = {"": [sections.title_of(specification, key) for key in found[0].sizes][:_MOST_ROWS]}
    columns[""] += ["Stability", f"Period in {timeline.unit_name}s", "Leading eigenvalues"]
    for count, one in enumerate(found):
        repeats = sum(other.kind == one.kind for other in found[:count])
        sizes = ["keeps growing" if math.isinf(x) else amount(x, 6) for x in one.sizes.values()]
        period = "none" if one.period is None else amount(one.period / timeline.unit, 6)
        title = one.kind.capitalize() + f" {repeats + 1}" * (repeats > 0)
        columns[title] = [*sizes[:_MOST_ROWS], one.stability, period, _roots(one, timeline.unit)]
    if mathematics.jacobian is not None:
        drawing = remark(f"The Jacobian, with rows and columns in the order {', '.join(keys)}:")
        drawing += matrix_block(mathematics.jacobian)
    folded = [
        (f"The Jacobian in numbers: {title.lower()}", table.to_string(float_format="{:.6g}".format))
        for title, one in zip(list(columns)[1:], found, strict=True)
        for table in [pd.DataFrame(one.jacobian * timeline.unit + 0.0, keys, keys)]
        if len(keys) <= _MOST_ROWS
    ]
    return Section(heading, paragraphs, drawing, (), [pd.DataFrame(columns)], folded)


def _roots(equilibrium: Equilibrium, unit: float) -> str:
    roots = [x for x in equilibrium.eigenvalues * unit if x.imag >= 0]
    texts = [f"{x.real + 0:.5g}" + f" ± {x.imag:.5g}i" * bool(x.imag) for x in roots]
    counted = [text + f" ({n} times)" * (n > 1) for text, n in Counter(texts).items()]
    return "; ".join(counted[:6])


def sensitivity_sections(
    specification: Specification, mathematics: Mathematics, trajectories: Trajectories
) -> list[Section]:
    table = trajectories.sensitivity
    if table.empty:
        return []
    end = words.day(mathematics.space.timeline, mathematics.space.end)
    paragraphs = [
        "An elasticity is the percentage by which an outcome changes when a parameter rises by 1%. "
        "The peak is the most infected at one time, and the final size is all new infections "
        f"up to {end}."
    ]
    by_outcome = {_OUTCOMES[str(key)]: rows for key, rows in table.groupby("outcome", sort=False)}
    figures = [
        charts.bars_figure(f"{title}: elasticity", rows, "elasticity", "% change for a 1% rise")
        for title, rows in by_outcome.items()
    ]
    first = next(iter(by_outcome.values()))
    shown = {
        "Parameter": [sections.title_of(specification, key) for key in first["parameter"]],
        "Value": [amount(value, 4) for value in first["value"]],
    }
    for title, rows in by_outcome.items():
        shown[f"{title} elasticity"] = _cells(rows["elasticity"])
    if table["total"].notna().any():
        paragraphs.append(
            "A total Sobol index is the share of an outcome's variance that involves a parameter, "
            "when all vary together and independently: over their priors, or else evenly within "
            f"{specification.analyze.spread:.0%} of their values. It depends on those ranges. "
            f"Sampling leaves each index uncertain by up to {table['total_error'].max():.2f}."
        )
        figures += [
            charts.bars_figure(f"{title}: Sobol index", rows, "total", "Share of the variance")
            for title, rows in by_outcome.items()
        ]
        ranges = zip(first["low"], first["high"], strict=True)
        shown["Range"] = [
            "fixed" if math.isnan(a) else f"{amount(a)}\N{NBSP}to\N{NBSP}{amount(b)}"
            for a, b in ranges
        ]
        shown |= {f"{title} Sobol": _cells(rows["total"]) for title, rows in by_outcome.items()}
    return [Section("Sensitivity", paragraphs, None, figures, [pd.DataFrame(shown)])]


def _cells(column: pd.Series) -> list[str]:
    return ["" if math.isnan(x) else f"{round(x, 3) + 0.0:.3f}" for x in column]

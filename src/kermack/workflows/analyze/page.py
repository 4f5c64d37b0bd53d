"""The report of an analysis, and the part of it that other reports carry."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from kermack.analysis.case_growth import CaseGrowth
from kermack.analysis.mathematics import Mathematics
from kermack.analysis.stays import mean_stays
from kermack.analysis.symbolic.equations import Equation
from kermack.analysis.symbolic.notation import LATEX, TEXT, tree_sizes
from kermack.analysis.trajectories import Trajectories
from kermack.model.formulas.expressions import name, number, total
from kermack.model.space import ParameterSpace
from kermack.model.stages import as_written, written_name
from kermack.model.timeline import TIME_UNITS
from kermack.report import key_figures, sections, words
from kermack.report.page import Brief, KeyFigure, Page, Section
from kermack.report.typesetting import equation_block, remark
from kermack.report.words import amount
from kermack.specification import Specification
from kermack.workflows.analyze import charts, findings
from kermack.workflows.analyze.sections import equilibria_section, sensitivity_sections

_MOST_EQUATIONS, _MOST_ROWS, _MOST_NAMES = 24, 30, 12
_LONGEST_LINE = 60
_MOST_COMPARTMENTS_IN_PASSING = 400


def mathematics_section(
    specification: Specification,
    space: ParameterSpace,
    inputs: np.ndarray,
    with_figures: bool = True,
) -> list[Section]:
    """The equations and R0 at the median of `inputs`, for the report of a fit or a simulation.

    A report that gives R0 from its own draws takes the formulas alone, without figures.
    """
    if len(space.model.compartments) > _MOST_COMPARTMENTS_IN_PASSING:
        text = "For the equations and R0 of a model this large, run kermack analyze."
        return [Section("Equations", [text])]
    found: list[Section] = []
    try:
        median = np.median(inputs, axis=1, keepdims=True)
        mathematics = Mathematics(specification.document, space, median)
        found.append(_equations(mathematics))
        if mathematics.transmission is not None:
            lead = [
                findings.r0_finding(specification, mathematics),
                *findings.threshold_findings(mathematics),
                *_stays(specification, mathematics),
            ]
            if np.any(inputs != median):
                lead.append("Each parameter is taken at its median.")
            lead = lead if with_figures else []
            found.append(_reproduction(specification, mathematics, [*lead, *mathematics.caveats]))
    except Exception as error:
        # This is an aside, and must not cost the user a fit that took hours.
        found.append(Section("Mathematics", [f"This could not be worked out ({error!r:.200})."]))
    return found


def analysis_page(
    specification: Specification,
    mathematics: Mathematics,
    trajectories: Trajectories,
    growth: CaseGrowth | None,
    summary: Mapping[str, Any],
) -> Page:
    parts = [] if growth is None else [_growth(growth)]
    if mathematics.r0 is not None:
        parts.append(_reproduction(specification, mathematics, _stays(specification, mathematics)))
    parts += [
        *_effective(mathematics, trajectories),
        _equations(mathematics),
        equilibria_section(specification, mathematics),
        *sensitivity_sections(specification, mathematics, trajectories),
    ]
    details = [
        *_dimensionless(specification, mathematics),
        sections.model_section(specification),
        sections.repeat_section(specification, summary, "analyze"),
    ]
    return Page(
        specification.schema.title,
        "Derived from the model's flows, not fitted to data.",
        findings.findings(specification, mathematics, trajectories, growth),
        [warning for warning in summary["warnings"] if warning != mathematics.why_no_r0],
        parts,
        brief=_brief(specification, mathematics, growth),
        details=details,
        description=specification.schema.description,
    )


def _brief(
    specification: Specification, mathematics: Mathematics, growth: CaseGrowth | None
) -> Brief:
    r0, rate, timeline = mathematics.r0, mathematics.growth_rate, mathematics.space.timeline
    if r0 is None:
        return Brief(findings.r0_finding(specification, mathematics))
    figures, verb = (
        [KeyFigure("R0", words.amount(r0, 4), "the number that one case infects")],
        "cannot",
    )
    if r0 > 1:
        figures.append(KeyFigure("Herd-immunity threshold", f"{mathematics.herd_immunity:.1%}"))
        verb = "can"
    if rate:
        days = findings.duration(timeline, math.log(2) / abs(rate))
        figures.append(
            KeyFigure(f"Cases {'double' if rate > 0 else 'halve'} every", days, "at first")
        )
    if (linearisation := mathematics.linearisation) is not None:
        days = findings.duration(timeline, linearisation.generation_time)
        figures.append(KeyFigure("Mean generation time", days))
        if growth is not None:
            middle, low, high = map(linearisation.number_for, growth.rates)
            figures[3:] = [key_figures.ranged("R from the growth in the data", low, middle, high)]
    outcome = f"a few cases {verb} start an epidemic"
    return Brief(f"With the study's values R0 is {figures[0].value}, so {outcome}.", figures)


def _stays(specification: Specification, mathematics: Mathematics) -> list[str]:
    stays = mean_stays(mathematics.model, mathematics.values)
    return sections.stays_sentences(specification, stays)


def _some(keys: list[str]) -> str:
    more = [f"{len(keys) - _MOST_NAMES:,} more"] * (len(keys) > _MOST_NAMES)
    return words.listed(keys[:_MOST_NAMES] + more)


def _with_definitions(mathematics: Mathematics, lines: list[Equation], known: bool) -> Markup:
    where = [] if known else mathematics.equations.where(lines)
    where += [Equation(k, number(float(f"{x:.6g}"))) for k, x in mathematics.starred(lines).items()]
    return equation_block(lines) + (remark("where") + equation_block(where) if where else Markup())


def _copies(lines: list[Equation]) -> list[tuple[str, str]]:
    return [
        (f"As {kind}", "\n".join(line.written(notation) for line in lines))
        for kind, notation in (("text", TEXT), ("LaTeX", LATEX))
    ]


def _equations(mathematics: Mathematics) -> Section:
    equations, model = mathematics.equations, as_written(mathematics.model)
    lines = equations.differential(_MOST_EQUATIONS)
    unit = next(word for word, days in TIME_UNITS.items() if days == equations.unit)
    text = f"Each compartment changes by what flows in less what flows out. Time t is in {unit}s."
    if any(flow.is_limited_by_source for flow in mathematics.model.flows.values()):
        text += " A flow with a total rate stops when its source is empty."
    if model.flows_in(*(line.right for line in lines)):
        text += " A flow that ends a stay, or is too long to write out, stands under its name."
    if len(lines) < len(model.compartments):
        text += f" These are the first {len(lines)} of {len(model.compartments):,} equations."
    drawing = _with_definitions(mathematics, lines, known=False)
    return Section("Equations", [text], drawing, folded=_copies(lines + equations.where(lines)))


def _dimensionless(specification: Specification, mathematics: Mathematics) -> list[Section]:
    tau, equations = specification.analyze.tau, mathematics.equations
    if tau is None:
        return []
    if not (lines := equations.dimensionless()[:_MOST_EQUATIONS]):
        return [Section("Dimensionless form", ["This model is too large to be restated."])]
    text = (
        "Compartments are shares of the population N, and time t' counts units of "
        f"{equations.time_scale} = {findings.duration(mathematics.space.timeline, tau)}."
    )
    values, units = equations.values(mathematics.values), specification.schema.units
    table = pd.DataFrame(
        {
            "Rate": sections.title_of(specification, key),
            "As given": f"{values[key]:.6g} {unit}",
            f"Per {equations.time_scale}": f"{values[key] * tau / TIME_UNITS[unit[4:]]:.6g}",
        }
        for key, unit in units.items()
        if key in values and unit.startswith("per ") and unit[4:] in TIME_UNITS
    )
    drawing, tables = equation_block(lines), [table] * (len(table) > 0)
    return [Section("Dimensionless form", [text], drawing, (), tables, _copies(lines))]


def _reproduction(
    specification: Specification, mathematics: Mathematics, lead: list[str]
) -> Section:
    transmission, linearisation = mathematics.transmission, mathematics.linearisation
    if transmission is None or linearisation is None:
        return Section("Reproduction number", lead or ["With these values, nobody is infected."])
    carriers = list(dict.fromkeys(map(written_name, transmission.infected)))
    text = (
        "R0 is the leading eigenvalue of the next-generation matrix in the disease-free state. "
        f"New cases arise along {_some([repr(f.name) for f in transmission.infections])}, and "
        f"the infection is carried on by {_some(carriers)}."
    )
    drawing, folded, tables = None, [], []
    if (formula := mathematics.formula) is None:
        text += " There is no short formula for it."
    else:
        lines = whole = [Equation("R0", formula.r0)]
        if len(formula.contributions) > 1 and tree_sizes(formula.r0)[formula.r0] > _LONGEST_LINE:
            parts = [Equation(f"R_{key}", part) for key, part in formula.contributions.items()]
            lines = [Equation("R0", total(name(part.key) for part in parts)), *parts]
        drawing, folded = _with_definitions(mathematics, lines, known=True), _copies(whole)
        text += " A star marks a size in that state." * bool(mathematics.starred(lines))
    if len(linearisation.contributions) > 1:
        routes = [
            (sections.title_of(specification, key), amount(x, 4), f"{x / linearisation.r0:.1%}")
            for key, x in linearisation.contributions.items()
        ]
        tables.append(pd.DataFrame(routes, columns=["Contribution of", "Part of R0", "Share"]))
    if len(chains := linearisation.chains) > 1:
        text += f" Of its {len(chains):,} separate chains of infection, the strongest gives R0."
        rows = [(_some(list(members)), amount(r0, 4)) for members, r0 in chains.items()]
        tables.append(pd.DataFrame(rows[:_MOST_ROWS], columns=["Chain through", "R0"]))
    return Section("Reproduction number", [*lead, text], drawing, (), tables, folded)


def _growth(growth: CaseGrowth) -> Section:
    text = (
        f"The growth rate comes from {growth.method}, over {len(growth.times)} counts. R is the "
        "number at which this model would grow that fast, with all its stages: a model with longer "
        "generations gives an R further from 1. The interval covers the scatter of the counts "
        "only, not uncertainty about the generation time or changes in testing."
    )
    return Section("R from the growth of cases", [text], figures=[charts.growth_figure(growth)])


def _effective(mathematics: Mathematics, trajectories: Trajectories) -> list[Section]:
    if trajectories.rt is None:
        return []
    timeline = mathematics.space.timeline
    text = (
        "Rt is the number that one case would infect if immunity and rates stayed as they are at "
        f"that time. From the study's initial state it starts at "
        f"{amount(trajectories.rt.draws[0, 0])}"
    )
    if trajectories.turning_time is not None:
        turning = words.day(timeline, round(trajectories.turning_time, 1))
        text += f", and first falls below 1 on {turning}"
    figure = charts.effective_figure(trajectories.rt, timeline)
    return [Section("Effective number over time", [text + "."], figures=[figure])]

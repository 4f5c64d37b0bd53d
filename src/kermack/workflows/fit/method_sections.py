"""The sections of a fit's report on residuals, identifiability and the progress of the method."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from kermack.forecast.projection import Projection
from kermack.inference.diagnostics.profile import DROP
from kermack.inference.estimate import Estimate
from kermack.inference.methods import method_named
from kermack.inference.problem import Problem
from kermack.report import words
from kermack.report.page import Figure, Section
from kermack.report.sections import MOST_SMALL_CHARTS
from kermack.specification import Specification
from kermack.workflows.fit import diagnostic_figures
from kermack.workflows.fit.charts import generations_chart, iterations_chart, profile_chart

Title = Callable[[str], str]
_MOST_STARTS_DRAWN = 20


def diagnostics(
    specification: Specification, problem: Problem, estimate: Estimate, projection: Projection
) -> list[Section]:
    """The residual, trace and pair plots."""
    text = (
        "A quantile residual says how far a value lies above or below the fit's predictions, in "
        "standard deviations. About 95% should lie in the grey band, with no pattern. A run on one "
        "side of 0 shows a change that the model misses, and a wider scatter too little noise."
    )
    if len(problem.streams) > diagnostic_figures.MOST_RESIDUAL_CHARTS:
        text += " These are the columns with the largest residuals."
    figures = diagnostic_figures.residual(specification, problem, projection.series)
    sections = [Section("Residuals", [text], figures=figures)] * bool(figures)
    unknowns = len(problem.space.priors)
    if estimate.points.shape[1] > 1:
        text = (
            "Each line is one Markov chain. Chains that have converged overlap in one level band; "
            "a line that drifts or stays apart has not."
        )
        if unknowns > diagnostic_figures.MOST_TRACES:
            text += " These are the parameters on which the chains agree least."
        figures = diagnostic_figures.trace(specification, problem, estimate)
        sections.append(Section("Trace plots", [text], figures=figures))
    if unknowns > 1:
        text = (
            "Each dot is one draw, and the pairs with the strongest rank correlation come first. A "
            "narrow ridge shows that the data settle a combination of two parameters better than "
            "either one."
        )
        if np.any(estimate.sample_stats.get("diverging", False)):
            text += " A red cross marks a divergent transition, where the sampler lost accuracy."
        figures = diagnostic_figures.pair(specification, problem, estimate)
        sections.append(Section("Pair plots", [text], figures=figures))
    return sections


def identifiability(estimate: Estimate, title: Title) -> list[Section]:
    if "identifiability" not in estimate.diagnostics:
        return []
    found = estimate.diagnostics["identifiability"]
    paragraphs = [finding["sentence"] for finding in found or ()]
    if found is None:
        paragraphs = ["The Hessian of this fit could not be computed, so this was not checked."]
    elif not found:
        paragraphs = [
            "Near this fit every parameter is identifiable: in each direction the data say more "
            "than the priors do."
        ]
    elif any(len(finding["parameters"]) > 1 for finding in found):
        paragraphs.append(
            "Parameters that are not identifiable fit equally well when they move together, so "
            "their separate estimates come from the priors. Fix one of them from other evidence, "
            "or add data of another kind."
        )
    if "profiles" not in estimate.tables:
        return [Section("Identifiability: what the data cannot tell", paragraphs)]
    paragraphs.append(
        "A profile holds one parameter at a value and fits the others, with no help from their "
        "priors. Values above the dashed line make its 95% confidence interval; a flat "
        "profile leaves it open."
    )
    figures = [
        Figure(f"Profile of {key}", profile_chart(rows, DROP), small=True)
        for key, rows in estimate.tables["profiles"].groupby("parameter", sort=False)
    ]
    table = pd.DataFrame(
        {"Parameter": title(key)}
        | {
            heading: "open" if ends[end] is None else words.amount(ends[end])
            for end, heading in (("lower", "95% confidence interval from"), ("upper", "to"))
        }
        for key, ends in estimate.diagnostics["profile_intervals"].items()
    )
    return [
        Section(
            "Identifiability: what the data cannot tell",
            paragraphs,
            figures=figures,
            tables=[table],
        )
    ]


def generations(estimate: Estimate, title: Title) -> list[Section]:
    table = estimate.tables.get("generations")
    if table is None or table["generation"].nunique() < 2:
        return []
    figures = [
        Figure(title(str(key)), generations_chart(rows), small=True)
        for key, rows in list(table.groupby("parameter", sort=False))[:MOST_SMALL_CHARTS]
    ]
    each = table.drop_duplicates("generation")
    shown = pd.DataFrame(
        {
            "Generation": each["generation"].map(words.exact),
            "Tolerance": each["tolerance"].map(words.amount),
            "Simulations": each["simulations"].map(words.exact),
            "Effective particles": each["effective_size"].map(words.amount),
        }
    )
    text = (
        "Each generation keeps only simulations that come closer to the data than the last did. "
        "The dot is the median; the bars are 50% and 95% credible intervals. "
        "If they are still shrinking at the "
        "end, more simulations would narrow the intervals."
    )
    return [Section("The posterior by generation", [text], figures=figures, tables=[shown])]


def iterations(estimate: Estimate, method: str, labels: list[str], title: Title) -> list[Section]:
    table = estimate.tables.get("iterations")
    if table is None:
        return []
    longest = table["start"].value_counts().index[:_MOST_STARTS_DRAWN]
    table = table[table["start"].isin(longest)]
    figures = [
        Figure(title(key), iterations_chart(table, table.iloc[:, column]), small=True)
        for column, key in enumerate(labels[:MOST_SMALL_CHARTS], 2)
    ]
    caption = method_named(method).iterations_caption
    text = f"{caption} Lines that end apart show a value that the data do not settle."
    return [Section("The search", [text], figures=figures)]

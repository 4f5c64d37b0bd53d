"""The parts that the reports of fits and of simulations share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from kermack.analysis.stays import duration
from kermack.engine.series import Series
from kermack.forecast.capacity import Exceedance
from kermack.forecast.checks import Assessment
from kermack.model.formulas.expressions import name
from kermack.model.formulas.groups import split_name
from kermack.model.model import Parameter
from kermack.model.stages import as_written
from kermack.model.timeline import Timeline, label_of
from kermack.report import words
from kermack.report.charts import fan_chart, lines_chart
from kermack.report.diagram import flow_diagram
from kermack.report.page import Figure, Section
from kermack.specification import Specification

MOST_SMALL_CHARTS = 36
BANDS = "The line is the median; the bands hold 50% and 95% of the outcomes."
INTERVALS = {
    "credible": "A 95% credible interval holds the true value with a probability of 95%, given the "
    "data, the model and the priors.",
    "confidence": "A 95% confidence interval is made so that it holds the true value in 95% of "
    "repeated data sets, if the model is right.",
    "prediction": "They are prediction intervals: they include the noise of reporting.",
    "simulation": "A 95% simulation interval holds 95% of the runs.",
}
CHECKS = (
    "Posterior predictive checks compare the data with data simulated from the fit. Each row gives "
    "the stretch that agrees least. It fails if the gap is both significant and over 20%."
)
_CHECK_NAMES = {
    "block_totals": "Blocks of rows",
    "last_weeks": "The last weeks",
    "recent_trend": "The recent trend",
    "coverage": "Values in their 95% prediction intervals",
}


def model_name(variable: str) -> str:
    return variable.removesuffix(" (model)")


def title_of(specification: Specification, variable: str) -> str:
    key = model_name(variable)
    label = specification.label(key)
    return variable if label == key else titled(label, key)


def titled(label: str, key: str) -> str:
    """A plain name, with the name in the study or the file unless that says the same."""
    return label if label.casefold() == key.casefold().replace("_", " ") else f"{label} ({key})"


def counts_flows(specification: Specification, variable: str) -> bool:
    model = specification.model
    if variable in model.observations:
        return bool(model.flows_in(model.observations[variable].mean))
    return bool(model.flows_in(model.variables.get(model_name(variable), name(variable))))


def flow_unit(series: Series) -> str:
    span = float(np.median(np.diff(series.times))) if len(series.times) > 1 else series.times[0]
    return {1.0: "Per day", 7.0: "Per week"}.get(span, f"Per {span:.4g} days")


def people_unit(specification: Specification) -> str:
    return "Share of the population" if specification.schema.population == 1 else "People"


def _holds_people(specification: Specification, variable: str) -> bool:
    key = split_name(model_name(variable))[0]
    return key in specification.schema.initial or key in specification.model.compartments


def variable_figure(
    specification: Specification,
    timeline: Timeline,
    variable: str,
    series: Series,
    *,
    caption: str = "",
    small: bool = False,
    **drawn: Any,
) -> Figure:
    """A fan chart of any variable, with its unit and its capacity."""
    model, unit = specification.model, "Value"
    if counts_flows(specification, variable):
        series = series.after(0)
        unit = flow_unit(series)
    elif variable in model.observations or _holds_people(specification, variable):
        unit = people_unit(specification)
    if (limit := specification.schema.capacity.get(variable)) is not None:
        drawn["level"] = (limit, f"Capacity {words.exact(limit)}")
    chart = fan_chart(series, timeline, unit, small=small, **drawn)
    return Figure(title_of(specification, variable), chart, caption, small)


def capacity_finding(
    specification: Specification, timeline: Timeline, exceedance: Exceedance, kind: str
) -> str:
    label, end = specification.label(exceedance.variable), words.day(timeline, exceedance.times[-1])
    sentence = (
        f"{label}: the chance of being over the capacity of {words.exact(exceedance.limit)} at "
        f"some time up to {end} is {words.chance(exceedance.chance)}."
    )
    if exceedance.first is None or exceedance.chance < 0.01:
        return sentence
    early, likely, late = (words.day(timeline, time) for time in exceedance.first)
    if early == late:
        return f"{sentence} The first day over it is {likely}."
    return (
        f"{sentence} If it happens, the first day over it is around {likely} "
        f"(95% {kind} interval {early} to {late})."
    )


def capacity_sections(
    specification: Specification, timeline: Timeline, exceedances: Sequence[Exceedance], kind: str
) -> list[Section]:
    if not exceedances:
        return []
    lines = {specification.label(b.variable): (b.times, b.chances) for b in exceedances}
    chart = lines_chart(lines, timeline, "Chance", shares=True)
    table = pd.DataFrame(
        {
            "Limit on": specification.label(b.variable),
            "Capacity": words.exact(b.limit),
            "Chance of passing it": words.chance(b.chance),
            "First day over (median)": (
                "" if b.first is None or b.chance < 0.01 else words.day(timeline, b.first[1])
            ),
            "Highest value (median)": words.amount(b.peak[1]),
            f"95% {kind} interval": " to ".join(map(words.amount, b.peak[::2])),
        }
        for b in exceedances
    )
    figure = Figure("Chance of having passed capacity by each day", chart)
    at_risk = any(b.chance >= 0.01 for b in exceedances)
    return [Section("Capacity", figures=[figure] * at_risk, tables=[table])]


def checks_table(assessment: Assessment) -> pd.DataFrame:
    label = assessment.timeline.label
    return pd.DataFrame(
        {
            "Column": check.column,
            "Check": _CHECK_NAMES[check.kind],
            "Rows": f"{label(check.first)} to {label(check.last)}",
            "Data": check.format(check.observed),
            "Fit": check.format(check.expected),
            "p": "under 0.001" if check.p_value < 0.001 else words.amount(check.p_value, 2),
            "Result": "passes" if check.passed else "FAILS",
        }
        for check in assessment.checks
    )


def stays_sentences(specification: Specification, stays: Mapping[str, np.ndarray]) -> list[str]:
    """The mean stays as a sentence, if the model has any."""
    parts = [
        f"{duration(float(np.median(days)))} in {title_of(specification, key)}"
        for key, days in list(stays.items())[:MOST_SMALL_CHARTS]
    ]
    if not parts:
        return []
    return [f"The mean stay, at the rates of the first day, is {words.listed(parts)}."]


def model_section(specification: Specification) -> Section:
    model = as_written(specification.model.unstratified or specification.model)
    units = specification.schema.units
    flows = pd.DataFrame(
        {
            "Flow": key,
            "From": ", ".join(
                [title_of(specification, flow.source or "outside"), *flow.source_groups]
            ),
            "To": ", ".join(
                [title_of(specification, flow.target or "outside"), *flow.target_groups]
            ),
            "Rate": flow.text,
        }
        for key, flow in model.flows.items()
    )
    parameters = pd.DataFrame(
        {"Parameter": title_of(specification, key), "Assumed": _assumption(x, units.get(key))}
        for key, x in model.parameters.items()
    )
    observed = pd.DataFrame(
        {"Data column": key, "Observed as": observation.text}
        for key, observation in model.observations.items()
    )
    text = (
        f"People move along the arrows. A rate is per {specification.schema.time_unit} and per "
        "person in the compartment that is left, unless it is a total or has no source."
    )
    if any(flow.event for flow in model.flows.values()):
        text += " An event moves a share or a count at an instant."
    tables = [table for table in (flows, parameters, observed) if len(table)]
    return Section("The model", [text], flow_diagram(model), tables=tables)


def _assumption(parameter: Parameter, unit: str | None) -> str:
    def shown(value: object) -> str:
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    parts = [shown(parameter.value)]
    parts += [f"from {label_of(moment)}: {shown(value)}" for moment, value in parameter.steps]
    if (drift := parameter.drift) is not None:
        walk = f"a random walk of sd {shown(drift.sd)} a day on the {drift.scale} scale"
        parts.append(f"then time-varying: {walk}")
    if parameter.column is not None:
        parts = [f"follows the data column {parameter.column}"]
    if parameter.source is not None:
        parts = [f"follows {parameter.source}, {'interpolated' if parameter.linear else 'held'}"]
    if parameter.weekdays:
        weights = ", ".join(dict.fromkeys(map(shown, parameter.weekdays)))
        parts = [f"a weekday effect that averages 1, with weights from Monday on: {weights}"]
    return "; ".join(parts) + (f" ({unit})" if unit else "")


def repeat_section(
    specification: Specification, summary: Mapping[str, Any], command: str
) -> Section:
    rows = [("Kermack version", summary["version"]), ("Seed", summary["seed"])]
    for kind, source in summary["inputs"].items():
        rows.append((f"{kind.capitalize()} file", source["name"]))
        if source["sha256"]:
            rows.append((f"SHA-256 of the {kind} file", source["sha256"]))
    text = (
        "The study below holds every setting that differs from the defaults. Save it as study.toml "
        f"in the folder where this was run, and run: kermack {command} study.toml. The same "
        "version, data and seed give the same numbers."
    )
    folded = [("The study as it was run", tomli_w.dumps(specification.document.content))]
    table = pd.DataFrame(rows, columns=["Item", "Value"])
    return Section("Repeat this run", [text], tables=[table], folded=folded)

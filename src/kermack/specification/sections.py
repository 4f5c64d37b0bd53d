"""A study's text, checked whole: its model and the settings of every command."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Protocol

import pandas as pd
from pydantic import BaseModel, Field, StrictFloat

from kermack.analysis.settings import AnalyzeSettings
from kermack.data import Counts, DataSettings, read_counts
from kermack.engine.ensemble.settings import Settings, SimulateSettings
from kermack.errors import KermackError, Place, suggest
from kermack.forecast.settings import BacktestSettings, ForecastSettings
from kermack.inference.problem import (
    Problem,
    build_problem,
    measurements,
    time_axis,
    with_covariates,
)
from kermack.inference.settings import FitSettings, LikelihoodSettings
from kermack.model.formulas.groups import split_name
from kermack.model.language.build import build_model
from kermack.model.language.document import (
    Document,
    catalogue_entry,
    catalogue_names,
    read_document,
    with_catalogue_model,
)
from kermack.model.language.overrides import with_override
from kermack.model.model import Model
from kermack.model.timeline import Timeline
from kermack.policy.control.settings import OptimizeSettings
from kermack.policy.fitted import (
    fitted_entries,
    fitted_model,
    with_estimable_fitted,
    with_fitted_of,
    with_usual_scenarios,
)
from kermack.policy.measures import Measures, read_measures
from kermack.policy.quantities import totals_of
from kermack.policy.scenarios.plans import check_scenarios
from kermack.policy.settings import ScenarioSettings
from kermack.specification.attachments import with_files_read

# Counts stay exact in floating point up to 9e15.
LARGEST_POPULATION = 1e15

SETTINGS: dict[str, type[BaseModel]] = {
    "data": DataSettings,
    "simulate": SimulateSettings,
    "fit": FitSettings,
    "forecast": ForecastSettings,
    "analyze": AnalyzeSettings,
    "likelihood": LikelihoodSettings,
    "backtest": BacktestSettings,
    "scenarios": ScenarioSettings,
    "optimize": OptimizeSettings,
}
# A fit depends on these only through its fitted measures.
_POLICY_SECTIONS = ("capacity", "contacts", "measures")
_WORDING = ("title", "description", "source", "labels", "units")


class StudySchema(Settings):
    title: str = "Untitled study"
    description: str = ""
    model: str | None = None
    population: StrictFloat | None = Field(None, gt=0, le=LARGEST_POPULATION)
    start: Annotated[date, Field(ge=date(1, 1, 1), lt=date(5000, 1, 1))] | None = None
    time_unit: Literal["hour", "day", "week", "month", "year"] = "day"
    source: str = ""
    initial: dict[str, Any] = Field(default_factory=dict)
    counters: dict[str, Any] = Field(default_factory=dict)
    strata: dict[str, Any] = Field(default_factory=dict)
    flows: dict[str, Any] = Field(default_factory=dict)
    events: dict[str, Any] = Field(default_factory=dict)
    populations: dict[str, Any] = Field(default_factory=dict)
    parameters: dict[str, Any] = Field(default_factory=dict)
    derived: dict[str, Any] = Field(default_factory=dict)
    observe: dict[str, Any] = Field(default_factory=dict)
    labels: dict[str, str] = Field(default_factory=dict)
    units: dict[str, str] = Field(default_factory=dict)
    capacity: dict[str, Annotated[float, Field(ge=0)]] = Field(default_factory=dict)
    data: dict[str, Any] = Field(default_factory=dict)
    simulate: dict[str, Any] = Field(default_factory=dict)
    fit: dict[str, Any] = Field(default_factory=dict)
    forecast: dict[str, Any] = Field(default_factory=dict)
    analyze: dict[str, Any] = Field(default_factory=dict)
    likelihood: dict[str, Any] = Field(default_factory=dict)
    backtest: dict[str, Any] = Field(default_factory=dict)
    contacts: dict[str, Any] = Field(default_factory=dict)
    measures: dict[str, Any] = Field(default_factory=dict)
    scenarios: dict[str, Any] = Field(default_factory=dict)
    optimize: dict[str, Any] = Field(default_factory=dict)


@dataclass(frozen=True)
class Specification:
    """A study with every section checked.

    `document` holds everything, the catalogue's part and every override included.
    `frame` stands in for the data file.
    """

    document: Document
    schema: StudySchema
    model: Model
    data: DataSettings
    simulate: SimulateSettings
    fit: FitSettings
    forecast: ForecastSettings
    analyze: AnalyzeSettings
    likelihood: LikelihoodSettings
    backtest: BacktestSettings
    scenarios: ScenarioSettings
    optimize: OptimizeSettings
    measures: Measures
    frame: pd.DataFrame | None = None

    @classmethod
    def of(cls, document: Document, frame: pd.DataFrame | None = None) -> Specification:
        schema = _schema(document)
        if schema.model is not None:
            return cls.of(with_catalogue_model(document), frame)
        document = with_files_read(document, Path())
        model = build_model(document)
        defined = [*model.parameters, *model.derived, *schema.parameters, *schema.derived]
        variables = [*model.variables, *model.observations]
        allowed = {"capacity": variables, "labels": [*variables, *defined], "units": defined}
        for section, known in allowed.items():
            for key in getattr(schema, section):
                if key not in known:
                    cause = f"'{key}' is not a compartment, a flow or an observed column."
                    raise document.error((section, key), cause, suggest(key, known))
        sections = {key: _section(document, key) for key in SETTINGS}
        measures = read_measures(document, model)
        check_scenarios(document, sections["scenarios"], measures)
        model = fitted_model(measures)
        return cls(document, schema, model, measures=measures, frame=frame, **sections)

    def with_settings(self, section: str, settings: Mapping[str, Any]) -> Specification:
        """A copy with keys of one section replaced. None leaves a key as it is."""
        if (document := _with_options(self.document, section, settings)) is self.document:
            return self
        schema, changed = _schema(document), {section: _section(document, section)}
        return replace(self, document=document, schema=schema, **changed)

    def with_values(self, values: Mapping[str, Any]) -> Specification:
        """A copy with parameters, initial values or the population replaced."""
        document = self.document
        for key, value in values.items():
            document = with_override(document, self.model.strata, key, plain(value))
        return self if document is self.document else Specification.of(document, self.frame)

    def with_past_measures(self, timeline: Timeline, end: float) -> Specification:
        """A copy in which the uncertain cuts that began before `end` are fitted."""
        document = with_estimable_fitted(self.document, self.measures, timeline, end)
        return self if document is self.document else Specification.of(document, self.frame)

    def for_scenarios(self, settings: Mapping[str, Any]) -> Specification:
        """A copy with other keys of [scenarios], or other measures, contacts or capacity."""
        document, settings = self.document, dict(settings)
        for key in _POLICY_SECTIONS:
            if (section := settings.pop(key, None)) is not None:
                document = document.with_value((key,), plain(section), "the options given")
                if key == "measures" and isinstance(section, Mapping):
                    document = with_fitted_of(document, self.measures, fill=True)
        document = _with_options(document, "scenarios", settings)
        before, after = self.document.content, document.content
        if any(after.get(key) != before.get(key) for key in _POLICY_SECTIONS):
            changed = Specification.of(document, self.frame)
        else:
            changed = replace(self, document=document, scenarios=_section(document, "scenarios"))
        if changed.measures.fitted and not changed.measures.by_name:
            changed = Specification.of(with_usual_scenarios(document, changed.measures), self.frame)
        if not changed.measures.by_name:
            remedy = 'Add an intervention, such as [measures.masks] with cut = "20%".'
            raise document.error((), "the study has no measures to compare.", remedy)
        check_scenarios(document, changed.scenarios, changed.measures)
        totals_of(document, changed.model, changed.scenarios.totals)
        return changed

    def with_policy_of(self, other: Specification) -> Specification:
        """This study as it was fitted, with the measures, limits and wording of `other`."""
        mine, theirs = self.document.content, other.document.content
        taken = (*_POLICY_SECTIONS, *_WORDING, "scenarios")
        for key in sorted((mine.keys() | theirs.keys()) - {*taken, *SETTINGS}):
            if json.dumps(mine.get(key), default=str) != json.dumps(theirs.get(key), default=str):
                cause = f"'{key}' is not as it was in the saved fit."
                raise other.document.error((key,), cause, "Fit the study again.")
        content = {key: entry for key, entry in mine.items() if key not in taken}
        content |= {key: entry for key, entry in theirs.items() if key in taken}
        document = replace(other.document, content=content)
        return Specification.of(with_fitted_of(document, self.measures, fill=False), self.frame)

    @property
    def is_for_fitting(self) -> bool:
        """Whether there are data, and the model says how they were observed."""
        return self.has_data and bool(self.model.observations)

    @property
    def has_data(self) -> bool:
        return self.frame is not None or self.data.file is not None

    def counts(self) -> Counts:
        """The columns that the model observes or follows."""
        source = self.data.file if self.frame is None else self.frame
        if source is None:
            remedy = 'Add [data] with file = "counts.csv", or pass --data.'
            raise self.document.error((), "the study names no data.", remedy)
        columns, measured = self.model.columns or None, measurements(self.model)
        return read_counts(source, self.data, columns=columns, measurements=measured)

    def problem(self) -> Problem:
        """The model joined to its data."""
        if not self.model.observations:
            raise self.document.error(
                (),
                "the study does not say what was observed.",
                'Add [observe] with a line for each column, as in cases = "poisson(infection)". '
                "The command 'kermack new' writes such a study.",
            )
        return build_problem(self.model, self.counts(), self.schema.start)

    def runnable(self) -> tuple[Model, Timeline]:
        """The model ready to run. Data are read only for covariates, or to give time 0 a date."""
        model, start = self.model, self.schema.start
        follows = any(parameter.column for parameter in model.parameters.values())
        if not follows and not (start is None and model.uses_dates and self.has_data):
            return model, Timeline(start, model.time_unit)
        counts = self.counts()
        timeline, times, _ = time_axis(model, counts, start)
        return with_covariates(model, counts, timeline, times), timeline

    def label(self, key: str) -> str:
        labels, (whole, groups) = self.schema.labels, split_name(key)
        if (self.model.strata or self.fit.by) and key not in labels and whole in labels:
            return ", ".join([labels[whole], *groups])
        return labels.get(key, key)

    def fingerprint(self, data_digest: str) -> str:
        """A hash that is equal for fits that can share a checkpoint, whatever their `starts`."""
        ignored = (*_WORDING, *_POLICY_SECTIONS, *SETTINGS)
        content = {k: v for k, v in self.document.content.items() if k not in ignored}
        content["data"] = self.data.model_dump(exclude={"file"}, exclude_defaults=True)
        if self.measures.fitted:
            content |= fitted_entries(self.measures)
        search = {"loss", "predictor", "dt", "probability", "seed"}
        text = json.dumps([content, self.fit.model_dump(include=search), data_digest], default=str)
        return hashlib.sha256(text.encode()).hexdigest()[:16]


class Specified(Protocol):
    """A `Study`, as the layers below it see one."""

    _specification: Specification


def _with_options(document: Document, section: str, settings: Mapping[str, Any]) -> Document:
    for key, value in settings.items():
        if value is not None:
            document = document.with_value((section, key), plain(value), "the options given")
    return document


def _section(document: Document, key: str) -> Any:
    return document.validate(SETTINGS[key], document.content.get(key, {}), key)


def _schema(document: Document) -> StudySchema:
    start = document.content.get("start")
    if isinstance(start, int | float):
        raise document.error(("start",), "start must be a date.", "Write start = 2020-03-01.")
    return document.validate(StudySchema, document.content)


def plain(value: Any) -> Any:
    """A Python value as a study file would hold it."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    return value.tolist() if hasattr(value, "ndim") else value


def find_study(source: str | Path) -> Document:
    """A study file, or else a catalogue entry, with its data file made relative to here."""
    path = Path(source)
    if not path.is_file() and str(source) in catalogue_names():
        return catalogue_entry(str(source))
    if not path.exists():
        nearby = [str(other) for other in sorted(path.parent.glob("*.toml"))]
        remedy = suggest(str(source), [*nearby, *catalogue_names()])
        cause = "there is no such study file or catalogue model."
        raise KermackError(cause, remedy, Place(str(source)))
    document = read_document(path, str(source))
    data = document.content.get("data")
    file = data.get("file") if isinstance(data, dict) else None
    if isinstance(file, str) and file != "-" and not re.match(r"\w\w+://", file):
        document.content["data"]["file"] = str(path.parent / Path(file).expanduser())
    backtest = document.content.get("backtest")
    if isinstance(backtest, dict) and isinstance(others := backtest.get("compare"), str | list):
        backtest["compare"] = [
            str(beside)
            if isinstance(other, str) and (beside := path.parent / other).is_file()
            else other
            for other in ([others] if isinstance(others, str) else others)
        ]
    return with_files_read(document, path.parent)

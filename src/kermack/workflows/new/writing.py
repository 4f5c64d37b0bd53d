"""Joins a catalogue model to a file of counts, and writes the study with its guesses marked."""

import copy
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from kermack.addresses import is_address
from kermack.analysis.reproduction import Transmission, find_transmission
from kermack.data import Counts, DataSettings, names, read_counts
from kermack.data.messages import listed, quoted
from kermack.data.population import stated_population
from kermack.data.roles import DEATHS
from kermack.errors import KermackError, Place, suggest
from kermack.files import staged
from kermack.inference.problem import build_problem
from kermack.model.formulas.expressions import evaluate
from kermack.model.formulas.parser import NAME
from kermack.model.language.document import catalogue_entry, catalogue_names, parse_document
from kermack.specification import Specification
from kermack.workflows.new import priors
from kermack.workflows.new.columns import Guess, guess_observations
from kermack.workflows.new.draft import Draft

_MOST_ROWS, _RECENT_ROWS = 200, 120
_DRIFT_FROM_DAYS, _MOST_DRIFT_STEPS = 28, 20
_SEED_RANGE = 100
_INFECTED_PER_CASE, _INFECTED_PER_SEVERE = 2, 30
_REPORTED = ("reported", "uniform(0.02, 1)", "Share of the cases that is reported")
_FATALITY = ("fatality", "loguniform(0.0001, 1)", "Share of the cases that ends in death")
# What an entry says about its own outbreak does not hold for another file.
_OWN_OUTBREAK = ("description", "start", "observe", "data", "capacity", "simulate", "fit")
_OWN_PLANS = ("forecast", "analyze", "likelihood", "backtest", "scenarios", "optimize")
_EXPLANATIONS: dict[tuple[str, ...], str] = {
    ("initial",): 'People in each compartment at time 0. "rest" is everybody else.',
    ("counters",): "Tallies kept beside the population.",
    ("flows",): 'name = "source -> target: rate per person in the source"',
    ("parameters",): "A number is fixed. A distribution is a prior, and is estimated.",
    ("labels",): "Plain names for the report.",
}


def write_starter(
    model: str,
    target: Path,
    settings: DataSettings,
    population: str | None = None,
    columns: Sequence[str] | None = None,
) -> list[str]:
    """Writes a study that has been checked against its data. Returns what the user should know."""
    if model not in catalogue_names():
        raise KermackError(
            f"the catalogue has no model {quoted(model)}.", suggest(model, catalogue_names())
        )
    if os.path.lexists(target):
        remedy = "Remove it, or give another name with --out."
        raise KermackError("this file exists, and is not overwritten.", remedy, Place(str(target)))
    entry = Specification.of(catalogue_entry(model))
    draft = Draft(copy.deepcopy(entry.document.content), dict(_EXPLANATIONS))
    draft.comments[()] = f"A starter study, from the catalogue model '{model}'. Edit anything."
    if settings.file is None:
        messages = _without_data(draft, entry, settings, population, columns)
    else:
        messages = _with_data(draft, entry, settings, population, columns, target)
    for section in ("units", "labels"):  # last, as they matter least
        if section in draft.content:
            draft.content[section] = draft.content.pop(section)
    text = draft.text()
    specification = Specification.of(parse_document(text, f"the study for {quoted(model)}"))
    if settings.file is not None:
        observed = list(specification.model.observations)
        counts = read_counts(settings.file, specification.data, columns=observed)
        messages += [
            f"Warning: {w}" for w in build_problem(specification.model, counts, None).warnings
        ]
    with staged(target.parent) as scratch:
        (scratch / target.name).write_text(text, "utf-8")
    return messages


def _without_data(
    draft: Draft,
    entry: Specification,
    settings: DataSettings,
    population: str | None,
    columns: Sequence[str] | None,
) -> list[str]:
    if columns or settings != DataSettings():
        raise KermackError("there is no file to read these columns from.", "Add --data FILE.")
    if population is not None:
        _set_population(draft, entry, _people(population, None))
    if not entry.model.observations:
        flow = next(iter(entry.model.flows))
        draft.comments[()] += (
            '\nTo fit it, add [data] with file = "counts.csv" and [observe] with a line for each '
            f'column, as in cases = "poisson({flow})", and give some parameters priors.'
        )
    return []


def _with_data(
    draft: Draft,
    entry: Specification,
    settings: DataSettings,
    population: str | None,
    columns: Sequence[str] | None,
    target: Path,
) -> list[str]:
    file = str(settings.file)
    if file == "-":
        raise KermackError("a study cannot name standard input.", "Save the table as a file.")
    transmission = find_transmission(entry.model)
    whole = read_counts(file, settings, columns=columns)
    people = _people(population, whole)
    guesses = guess_observations(entry, transmission, whole, settings)
    if not guesses:
        cause = "no column holds counts: whole numbers, in two rows or more, not all 0."
        remedy = "Look at what was read with 'kermack data', or write [observe] yourself."
        raise KermackError(cause, remedy, Place(file))
    for key in (*_OWN_OUTBREAK, *_OWN_PLANS):
        draft.content.pop(key, None)
    draft.content["title"] = f"{entry.schema.title.partition(':')[0]} fitted to {whole.name}"
    labels = draft.content.get("labels", {})
    for column in entry.model.observations.keys() - entry.model.variables.keys():
        labels.pop(column, None)

    draft.content["observe"] = {}
    messages = _set_data(draft, settings, whole, guesses, target)
    reading = DataSettings(**draft.content["data"])
    counts = read_counts(file, reading, columns=[guess.column for guess in guesses])
    _set_priors(draft, entry, transmission, counts)
    _set_population(draft, entry, people)
    _set_initial(draft, entry, transmission, counts, guesses)
    messages = _set_observations(draft, guesses) + messages
    if unused := [name for name in whole.values if name not in draft.content["observe"]]:
        messages.append(f"Note: Not used: {listed(map(quoted, unused))}. Choose with --columns.")
    if not isinstance(counts.values.index, pd.DatetimeIndex):
        messages.append(
            "Note: The file's times are plain numbers, and the priors take them for days. "
            "If they are weeks, make the rates 7 times as large."
        )
    return messages


def _people(given: str | None, counts: Counts | None) -> float:
    """The number given, or the one in the file's own column."""
    labels = {} if counts is None else counts.labels
    cells = [labels[name] for name in labels if names.matching(given or "population", [name])]
    people = stated_population(cells[0] if cells else given or "")
    if people is None:
        cause = "the study needs the number of people among whom the disease spreads."
        raise KermackError(cause, "Give it as in --population 60000000.")
    return people


def _set_population(draft: Draft, entry: Specification, people: float) -> None:
    draft.content["population"] = round(people)
    if "rest" not in draft.content["initial"].values():
        values = priors.central_values(entry.model)
        draft.put("initial", max(draft.content["initial"], key=lambda k: float(values[k])), "rest")


def _set_data(
    draft: Draft, settings: DataSettings, counts: Counts, guesses: list[Guess], target: Path
) -> list[str]:
    draft.content["data"] = settings.model_dump(exclude_defaults=True)
    draft.put("data", "file", _seen_from(target, str(settings.file)))
    totals = [g.column for g in guesses if g.total and g.column not in counts.cumulative]
    if totals:
        comment = "A guess: these are running totals, to be turned into new counts."
        draft.put("data", "cumulative", [*settings.cumulative, *totals], comment)
    observed = counts.reported[[guess.column for guess in guesses]]
    if (observed < 0).any(axis=None):
        draft.put("data", "negatives", "missing", "A negative count cannot be fitted.")
    rows = counts.written[observed.columns].replace("", None).dropna(how="all").index
    if settings.since or len(rows) <= _MOST_ROWS or not isinstance(rows, pd.DatetimeIndex):
        return []
    since = rows[-_RECENT_ROWS].date()
    comment = f"The last {_RECENT_ROWS} of {len(rows):,} rows. More take longer to fit."
    draft.put("data", "since", since, comment)
    return [f"Note: The study takes the rows since {since}. Choose with --since and --until."]


def _seen_from(study: Path, file: str) -> str:
    if is_address(file) or Path(file).is_absolute():
        return file
    try:
        path = Path(os.path.relpath(Path(file).resolve(), study.parent.resolve()))
    except ValueError:  # on another drive
        path = Path(file).resolve()
    return "./" * path.as_posix().startswith("~") + path.as_posix()


def _set_priors(
    draft: Draft, entry: Specification, transmission: Transmission | None, counts: Counts
) -> None:
    draft.comments["parameters",] += (
        " These priors are centred on the catalogue's values: put in what is known of your disease."
    )
    rates, index = priors.infection_rates(entry.model, transmission), counts.values.index
    reach: Any = index[-1] - index[0] if isinstance(index, pd.DatetimeIndex) else index[-1]
    days = getattr(reach, "days", reach)
    for key, parameter in entry.model.parameters.items():
        given = draft.content["parameters"][key]
        value = given["value"] if isinstance(given, dict) else given
        comment = f"{entry.label(key)}." if entry.label(key) != key else ""
        if isinstance(parameter.value, float):
            is_share = entry.schema.units.get(key) == "share"
            value = priors.prior_around(entry.model, key, key in rates, is_share) or value
        if key in rates[:1] and days > _DRIFT_FROM_DAYS and str(value).startswith("lognormal"):
            every = 7 * math.ceil(days / 7 / _MOST_DRIFT_STEPS)
            value = {"value": value, "drift": "halfnormal(0.05)", "every": every}
            comment += " It drifts, since behaviour and measures change."
        draft.put("parameters", key, value, comment.strip())


def _set_initial(
    draft: Draft,
    entry: Specification,
    transmission: Transmission | None,
    counts: Counts,
    guesses: list[Guess],
) -> None:
    """Starts the model at about the level of the first rows."""
    model, people = entry.model, draft.content["population"]
    before = set(draft.content["initial"].values())
    stays = {} if transmission is None else priors.stays(model, transmission)
    stays = {key: stay for key, stay in stays.items() if key in draft.content["initial"]}
    for guess in guesses:
        level, comment = _first_level(counts, guess), f"From the start of {quoted(guess.column)}."
        for part in guess.parts if level else ():
            if not guess.role.events and part in draft.content["initial"].keys() - stays:
                draft.put("initial", part, round(level / len(guess.parts)), comment)
            flow = model.flows.get(part)
            if flow and flow.source in draft.content.get("counters", {}):
                rate = float(evaluate(flow.rate, priors.central_values(model)))
                draft.put("counters", str(flow.source), round(level / rate), comment)
    if stays:
        guess, stay = guesses[0], sum(stays.values())
        level = _first_level(counts, guess) * (stay if guess.role.events else 1)
        level *= _INFECTED_PER_SEVERE if guess.role.label else _INFECTED_PER_CASE
        level = min(max(level, 1), people / 20)
        low, high = level / _SEED_RANGE, min(level * _SEED_RANGE, people / 4)
        prior = f"loguniform({_rounded(low)}, {_rounded(high)})"
        seed = draft.add_parameter("infected0", prior, "People infected at time 0")
        for key, days in stays.items():
            draft.put("initial", key, f"{days / stay:.2g} * " * (len(stays) > 1) + seed)
    _drop_idle_parameters(draft, before)


def _rounded(value: float) -> str:
    return f"{float(f'{value:.2g}'):.15g}"


def _first_level(counts: Counts, guess: Guess) -> float:
    """People at the start, or events a day; 0 for a column that starts later."""
    middle = counts.censored(guess.column).mean(axis=1)
    values = counts.values[guess.column].fillna(middle).iloc[:7].dropna()
    if not len(values):
        return 0
    if not guess.role.events:
        return float(values.iloc[0])
    return float((values / counts.spans[guess.column]).dropna().iloc[:3].mean())


def _drop_idle_parameters(draft: Draft, before: set[Any]) -> None:
    """Drops the parameters that only set the initial state which has just been replaced."""
    content = draft.content
    sections = ("initial", "counters", "flows", "derived", "parameters")
    texts = " ".join(str(x) for section in sections for x in content.get(section, {}).values())
    for key in set(re.findall(NAME, " ".join(map(str, before)))) - set(re.findall(NAME, texts)):
        if content["parameters"].pop(key, None) is not None:
            for section in ("labels", "units"):
                content.get(section, {}).pop(key, None)


def _set_observations(draft: Draft, guesses: list[Guess]) -> list[str]:
    draft.comments["observe",] = (
        "GUESSED from the names and values of the columns: check each line. A flow stands for the "
        "people who pass along it in a row's interval, a compartment for its size at that time."
    )
    messages = []
    for guess in guesses:
        meaning = guess.role.meaning + ", as a running total" * guess.total
        mean = " + ".join(guess.parts)
        if guess.partly_seen:
            share = draft.add_parameter(*_FATALITY if guess.role is DEATHS else _REPORTED)
            mean = f"{share} * ({mean})" if len(guess.parts) > 1 else f"{share} * {mean}"
        label = f"Steadiness of the counts of {guess.role.meaning}"
        size = draft.add_parameter(f"k_{guess.role.key}", "lognormal(median=20, sigma=1.5)", label)
        draft.put("observe", guess.column, f"negbin({mean}, {size})", f"Taken as {meaning}.")
        messages.append(f"Guess: {quoted(guess.column)} holds {meaning}: {mean}.")
    return messages

"""`kermack forecast`, and the flags that it shares with `kermack backtest`."""

from typing import Annotated, Any

import typer

import kermack
from kermack.cli import options
from kermack.cli.data_options import with_reading_flags
from kermack.cli.options import option
from kermack.errors import KermackError, Place

Population = Annotated[
    str | None, option("N|COL|FILE", "A number, a column, or a table of regions to join.")
]
Cases = Annotated[str | None, option("COL", "New cases.")]
Admissions = Annotated[str | None, option("COL", "New hospital admissions.")]
Per = Annotated[float | None, option("N", "Values are rates among N people; 1 for a proportion.")]
Hub = Annotated[str | None, option("FILE", "A hub's tasks.json: forecast.csv is a submission.")]
Target = Annotated[list[str] | None, option("NAME", "The hub's target. Can be repeated.")]
Round = Annotated[str | None, option("DATE", "The hub's round.", "--round")]
Deaths = Annotated[str | None, option("COL", "New deaths.")]
Hospital = Annotated[str | None, option("COL", "Patients on wards; admissions if cumulative.")]
Icu = Annotated[str | None, option("COL", "Patients in intensive care; admissions if cumulative.")]
DeathsFile = Annotated[str | None, option("FILE", "Read the deaths from this file instead.")]
Disease = Annotated[str | None, option("NAME", "covid-19 (default), flu, rsv, measles or ebola.")]
By = Annotated[str | None, option("COL", "Do every region of this column, with an overview.")]
TimeUnit = Annotated[str | None, option("day|week", "What a numbered time column counts.")]
Location = Annotated[str | None, option("NAME", "The location in forecast.csv.")]
Draws = Annotated[int | None, option("N", "Paths to draw (default 1000).")]


@with_reading_flags
def forecast(
    file: Annotated[
        str,
        typer.Argument(metavar="FILE", help="A path, an https address, or - for standard input."),
    ],
    reading: dict[str, Any],
    population: Population = None,
    cases: Cases = None,
    admissions: Admissions = None,
    deaths: Deaths = None,
    hospital: Hospital = None,
    icu: Icu = None,
    per: Per = None,
    capacity: Annotated[
        list[str] | None,
        option(
            "NAME=N", "Beds, as in icu=300. With --by, N may be a column or a table. Repeatable."
        ),
    ] = None,
    cut: Annotated[str | None, option("30%", "What if contacts fall by this share?")] = None,
    cut_from: Annotated[
        str | None, option("DATE", "The first day of the cut (default: the day after the data).")
    ] = None,
    deaths_file: DeathsFile = None,
    disease: Disease = None,
    by: By = None,
    horizon: options.Horizon = None,
    time_unit: TimeUnit = None,
    location: Location = None,
    hub: Hub = None,
    target: Target = None,
    round_id: Round = None,
    horizon_zero: Annotated[
        str | None, option("DATE", "The last day of the hub's horizon 0, if that is left open.")
    ] = None,
    draws: Draws = None,
    out: options.Out = options.RESULTS,
    seed: options.Seed = None,
    threads: options.Threads = None,
    settings: options.Set = None,
    no_report: options.NoReport = False,
    charts: options.Charts = "",
) -> None:
    """Forecast from a file of counts, with no study. Columns are found if none is named."""
    check_needs(file, population or per)
    options.check_outputs(out, charts)
    given: dict[str, Any] = {"population": population, "cases": cases, "deaths": deaths}
    given |= {"hospital": hospital, "icu": icu, "deaths_file": deaths_file, "by": by}
    given |= {"disease": disease, "values": options.values_of(settings), "horizon": horizon}
    given |= {"time_unit": time_unit, "location": location, "draws": draws, "seed": seed}
    given |= {"admissions": admissions, "per": per, "hub": hub, "target": target, "round": round_id}
    given |= {"horizon_zero": horizon_zero, "cut": cut, "cut_from": cut_from}
    given |= {"capacity": _capacities(capacity or [])}
    result = kermack.forecast_counts(file, threads=threads, **given, **reading)
    options.finish(result, out, no_report, charts)


def _capacities(given: list[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in given:
        name, _, beds = (part.strip() for part in text.partition("="))
        if not name or not beds:
            cause = f"--capacity needs a name and a number of beds, not '{text}'."
            raise KermackError(cause, f"Write --capacity icu={text if text.isdecimal() else 300}.")
        if name in found:
            raise KermackError(f"the capacity of '{name}' is given twice.", "Give it once.")
        found[name] = beds
    return found


def check_needs(file: str, population: object) -> None:
    if file.endswith(".toml"):
        cause = "this is a study, and these flags are for a file of counts."
        raise KermackError(cause, f"Use 'kermack run {file}' or 'kermack backtest {file}' alone.")
    if population is None:
        raise KermackError(
            "a forecast needs the population.",
            "Add --population N. For rates, say among how many they are with --per N.",
            Place(file),
        )

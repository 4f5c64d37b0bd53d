"""`kermack backtest`."""

from typing import Annotated, Any

import typer

import kermack
from kermack.cli import forecast as flags
from kermack.cli import options
from kermack.cli.data_options import Data, with_reading_flags
from kermack.cli.options import option
from kermack.errors import KermackError


@with_reading_flags
def backtest(
    source: Annotated[
        str, typer.Argument(metavar="STUDY|FILE", help="A study; or counts, with --cases.")
    ],
    reading: dict[str, Any],
    first: Annotated[str | None, option("TIME", "The first origin.")] = None,
    last: Annotated[str | None, option("TIME", "The last origin.")] = None,
    origins: Annotated[int | None, option("N", "How many, without --first (default 8).")] = None,
    every: Annotated[float | None, option("N", "Days between origins (default 7).")] = None,
    horizon: options.Horizon = None,
    compare: Annotated[
        list[str] | None, option("PATH", "A hub file, or a folder of them. Can be repeated.")
    ] = None,
    population: flags.Population = None,
    cases: flags.Cases = None,
    admissions: flags.Admissions = None,
    deaths: flags.Deaths = None,
    hospital: flags.Hospital = None,
    icu: flags.Icu = None,
    per: flags.Per = None,
    deaths_file: flags.DeathsFile = None,
    disease: flags.Disease = None,
    by: flags.By = None,
    time_unit: flags.TimeUnit = None,
    location: flags.Location = None,
    hub: flags.Hub = None,
    target: flags.Target = None,
    round_id: flags.Round = None,
    horizon_zero: Annotated[
        str | None, option("DATE", "The day on which horizon 0 of --round ends.")
    ] = None,
    draws: flags.Draws = None,
    method: Annotated[str | None, option("NAME", "How a study is fitted, as in fit.")] = None,
    dt: options.Dt = None,
    out: options.Out = options.RESULTS,
    seed: options.Seed = None,
    threads: options.Threads = None,
    settings: options.Set = None,
    data: Data = None,
    no_report: options.NoReport = False,
    charts: options.Charts = "",
) -> None:
    """Forecast from past dates with the rows known by then, and score the forecasts."""
    options.check_outputs(out, charts)
    common: dict[str, Any] = {"first": first, "last": last, "origins": origins, "every": every}
    common |= {"horizon": horizon, "compare": compare or None, "seed": seed, "threads": threads}
    common |= {"hub": hub, "target": target or None, "round": round_id}
    common |= {"horizon_zero": horizon_zero}
    for_counts: dict[str, Any] = {"population": population, "cases": cases, "deaths": deaths}
    for_counts |= {"hospital": hospital, "icu": icu, "deaths_file": deaths_file, "by": by}
    for_counts |= {"disease": disease, "time_unit": time_unit}
    for_counts |= {"admissions": admissions, "per": per}
    for_both: dict[str, Any] = {"location": location, "draws": draws}
    if source.endswith(".toml") or source in kermack.catalogue():
        _refuse(for_counts, "a file of counts")
        study = options.open_study(source, settings, data, **reading)
        study = study.with_settings("fit", {"method": method, "dt": dt})
        study = study.with_settings("forecast", for_both)
        return options.finish(study.backtest(**common), out, no_report, charts)
    _refuse({"method": method, "dt": dt, "data": data}, "a study")
    flags.check_needs(source, population or per)
    values = options.values_of(settings)
    result = kermack.backtest_counts(
        source, values=values, **for_counts, **for_both, **common, **reading
    )
    return options.finish(result, out, no_report, charts)


def _refuse(given: dict[str, Any], kind: str) -> None:
    for key, value in given.items():
        if value is not None:
            flag = "--" + key.replace("_", "-")
            raise KermackError(f"{flag} applies only to a backtest of {kind}.", "Leave it out.")

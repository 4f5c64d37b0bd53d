"""`kermack compare`."""

from typing import Annotated, Any

import typer

import kermack
from kermack.cli import options
from kermack.cli.data_options import Data, with_reading_flags
from kermack.cli.options import option


@with_reading_flags
def compare(
    studies: Annotated[
        list[str],
        typer.Argument(
            metavar="STUDY...", help="Two or more studies, or saved fits, of the same data."
        ),
    ],
    reading: dict[str, Any],
    held_out: Annotated[
        int | None, option("N", "Score forecasts of the last N rows, in place of AIC.", min=1)
    ] = None,
    method: Annotated[str | None, option("NAME", "Fit every study by this method.")] = None,
    dt: options.Dt = None,
    out: options.Out = options.RESULTS,
    seed: options.Seed = None,
    threads: options.Threads = None,
    settings: options.Set = None,
    data: Data = None,
    no_report: options.NoReport = False,
) -> None:
    """Rank models of the same data: by AIC, leave-one-out, or forecasts of rows held out."""
    options.check_outputs(out, "")
    opened: dict[str, kermack.Study | kermack.Fit] = {
        study: options.open_fit(study, settings, data, reading)
        if study.endswith(options.SAVED_FIT)
        else options.open_study(study, settings, data, **reading)
        for study in studies
    }
    result = kermack.compare(
        opened, held_out=held_out, method=method, dt=dt, seed=seed, threads=threads
    )
    options.finish(result, out, no_report, "")
    print(result)

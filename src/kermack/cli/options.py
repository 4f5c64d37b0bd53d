"""The arguments that commands share, and what every command does before and after its work."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

import kermack
from kermack import progress
from kermack.cli.data_options import column_list
from kermack.errors import KermackError, Place

RESULTS = Path("results")
SAVED_FIT = ".kermack"
CHECKPOINT = "search.sqlite"
shown_warnings: set[str] = set()


def option(metavar: str, text: str, *flags: str, **limits: Any) -> Any:
    return typer.Option(*flags, metavar=metavar, help=text, show_default=False, **limits)


StudyName = Annotated[
    str, typer.Argument(metavar="STUDY", help="A study file or a catalogue model.")
]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
Seed = Annotated[int | None, option("N", "The same seed gives the same numbers (default 0).")]
Threads = Annotated[
    int | None, option("N", "Threads to use (default: all cores).", min=1, max=4096)
]
Dt = Annotated[float | None, option("X", "The step of a fixed-step method (default 1).")]
Horizon = Annotated[float | None, option("N", "Days to forecast after the last data.")]
Set = Annotated[
    list[str] | None,
    option("NAME=VALUE", "Replace a parameter, a prior, an initial value or N.", "--set"),
]
NoReport = Annotated[bool, typer.Option("--no-report", help="Write the tables only.")]
Charts = Annotated[str, option("png,svg,pdf", "Save each chart as a file too.")]


def open_study(
    name: str, settings: list[str] | None, data: str | None = None, **reading: Any
) -> "kermack.Study":
    study = kermack.load(name).with_values(values_of(settings)).with_data(data, **reading)
    # A slip in the study should show before a long fit, not after it.
    warn(study.warnings)
    return study


def open_fit(file: str, *others: object) -> "kermack.Fit":
    """Opens a saved fit. `others` are the flags that only a new fit could follow."""
    if any(flag not in (None, [], {}) for flag in others):
        cause = "a saved fit cannot be given other data, values or fitting options."
        raise KermackError(cause, "Run the study file with them instead.", Place(file))
    return kermack.load_fit(file)


def warn(warnings: Iterable[str]) -> None:
    """Shows those that this command has not shown yet."""
    for warning in warnings:
        if warning not in shown_warnings:
            shown_warnings.add(warning)
            progress.note(f"Warning: {warning}")


def values_of(settings: list[str] | None) -> dict[str, float | str]:
    values: dict[str, float | str] = {}
    for setting in settings or []:
        key, equals, text = setting.partition("=")
        if not equals:
            cause = f"--set needs a name and a value, not '{setting}'."
            raise KermackError(cause, "Write --set beta=0.3.")
        try:
            values[key.strip()] = float(text)
        except ValueError:
            values[key.strip()] = text.strip()
    return values


def check_outputs(out: Path, charts: str) -> None:
    """Refuses at once what would otherwise fail only when the work is done."""
    kermack.Result.check_writable(out, charts=column_list(charts))


def finish(result: "kermack.Result", out: Path, no_report: bool, charts: str) -> None:
    result.write(out, report=not no_report, charts=column_list(charts))
    alarm = result.alarm.splitlines()
    if alarm:
        progress.note("Warning: " + "\n  ".join(alarm))
    warn(warning for warning in result.warnings if warning not in alarm)
    if brief := result.brief:
        # A console that cannot write a region's name should still get the answer.
        encoding = sys.stdout.encoding or "utf-8"
        print(brief.encode(encoding, "replace").decode(encoding), flush=True)
    progress.note(f"Results are in {out}" + ("" if no_report else f"; open {out / 'report.html'}"))

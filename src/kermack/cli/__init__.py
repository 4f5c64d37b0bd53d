"""The `kermack` command: arguments in, files out. Heavy imports wait until a command runs."""

import atexit
import gc
import sys
from typing import Annotated

import typer

import kermack
from kermack import progress
from kermack.cli.analyze import analyze
from kermack.cli.backtest import backtest
from kermack.cli.compare import compare
from kermack.cli.data import data
from kermack.cli.examples import examples
from kermack.cli.fit import fit, run
from kermack.cli.forecast import forecast
from kermack.cli.importing import import_sbml
from kermack.cli.likelihood import likelihood
from kermack.cli.models import models
from kermack.cli.new import new
from kermack.cli.nowcast import nowcast
from kermack.cli.optimize import optimize
from kermack.cli.options import shown_warnings
from kermack.cli.phases import phases
from kermack.cli.scenarios import scenarios
from kermack.cli.scheduler import with_scheduler
from kermack.cli.simulate import simulate
from kermack.errors import KermackError

app = typer.Typer(
    help="Compartmental epidemic models: from a file of counts to a forecast and a report.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_COMMANDS = (
    *(run, forecast, nowcast, new, data, fit, likelihood, compare, backtest, phases),
    *(scenarios, optimize, simulate, analyze, models, examples),
)
for command in _COMMANDS:
    app.command()(with_scheduler(command))
app.command("import")(import_sbml)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"kermack {kermack.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:
        # The process is ours. Searching the libraries' many objects for cycles, above all on the
        # way out, would take a third of a small job's time.
        gc.set_threshold(100_000, 20, 100)
        atexit.register(gc.freeze)
    shown_warnings.clear()
    try:
        app(arguments, prog_name="kermack")
    except KermackError as error:
        progress.note(f"Error: {error}")
        sys.exit(2)

"""`kermack import`."""

from pathlib import Path
from typing import Annotated

import typer

import kermack
from kermack import progress
from kermack.cli.new import STUDY


def import_sbml(
    file: Annotated[Path, typer.Argument(metavar="FILE.xml", help="An SBML model.")],
    out: Annotated[
        Path, typer.Option(metavar="FILE|DIR", help="A new .toml file, or a folder for study.toml.")
    ] = STUDY,
) -> None:
    """Write a study from an SBML model."""
    target = out if out.suffix.lower() == ".toml" else out / STUDY
    for message in kermack.import_sbml(file, target):
        progress.note(message)
    progress.note(f"Wrote {target}. Read it through, then run: kermack simulate {target}")

"""`kermack import`: a study file from an SBML model."""

import os
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from kermack.errors import KermackError, Place
from kermack.files import staged
from kermack.model.formulas.parser import FormulaError
from kermack.model.language.document import parse_document
from kermack.specification import Specification
from kermack.specification.sbml.events import Timetable, timetable
from kermack.specification.sbml.reading import read_system
from kermack.specification.sbml.system import EquationSystem
from kermack.specification.sbml.translation import Translation
from kermack.workflows.new.draft import Draft
from kermack.workflows.simulate.result import Simulation

# The longest of these runs that succeeds shows which variables go below 0.
_TRIAL_DAYS, _TRIAL_TIMES = (1000, 200, 20), 4000
_EXPLANATIONS: dict[tuple[str, ...], str] = {
    ("initial",): "The size of each compartment at time 0.",
    ("counters",): "Quantities that are no part of the population.",
    ("flows",): 'name = "source -> target: rate per person in the source"',
    ("parameters",): "Replace a number by a prior, such as uniform(0, 1), to estimate it.",
    ("labels",): "Plain names for the report.",
}


def import_sbml(file: str | Path, out: str | Path = "study.toml") -> list[str]:
    """Writes a study from an SBML model, as `kermack import` does.

    Parameters
    ----------
    file
        The SBML file.
    out
        A .toml file, or a folder for study.toml. A file that exists is never replaced.

    Returns
    -------
    list of str
        Notes on where the study differs in form from the file. They also stand at its top.

    Examples
    --------
    >>> import kermack
    >>> copied = kermack.copy_examples("examples")
    >>> notes = kermack.import_sbml("examples/lockdown.xml", "imported")
    >>> kermack.load("imported/study.toml")
    <Study ...: S, I, R>
    """
    target = Path(out) if Path(out).suffix.lower() == ".toml" else Path(out) / "study.toml"
    if os.path.lexists(target):
        remedy = "Remove it, or give another name with --out."
        raise KermackError("this file exists, and is not overwritten.", remedy, Place(str(target)))
    try:
        system = read_system(Path(file))
        table = timetable(system)
        translation = Translation(system, table, ())
        if translation.at_risk:
            translation = Translation(system, table, _going_negative(system, table, translation))
    except FormulaError as error:
        raise KermackError(error.cause, error.remedy, Place(str(file))) from None
    except RecursionError:
        remedy = "Give its parts assignment rules of their own."
        raise KermackError("a formula is nested too deeply.", remedy, Place(str(file))) from None
    text = _text(translation)
    _checked(text, system)
    with staged(target.parent) as scratch:
        (scratch / target.name).write_text(text, "utf-8")
    return translation.notes


def _text(translation: Translation) -> str:
    top = "\n".join(["Imported from SBML. Edit anything.", *translation.notes])
    return Draft(translation.content, _EXPLANATIONS | {(): top}).text()


def _checked(text: str, system: EquationSystem) -> Specification:
    return Specification.of(parse_document(text, f"the study made from {system.file}"))


def _going_negative(
    system: EquationSystem, table: Timetable, trial: Translation
) -> Collection[str]:
    """The variables that go below 0 in a run in which all that could do so are free to."""
    free: list[str] = []
    while trial.at_risk:
        free += trial.at_risk
        trial = Translation(system, table, free)
    study = _checked(_text(trial), system)
    for days in _TRIAL_DAYS:
        with suppress(KermackError):
            settings = {"days": days, "every": days / _TRIAL_TIMES}
            paths = Simulation(study.with_settings("simulate", settings), threads=1).draws
            return [k for k in free if paths[k].min() < -1e-7 * abs(paths[k]).max()]
    return free

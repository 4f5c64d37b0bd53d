"""Ten models of BioModels, imported and simulated, beside libRoadRunner."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import isolated, peer, shared, show

import kermack

UNITS_OF_TIME, AIMED_ERROR = 200, 1e-5
# A species is compared with its own value, but with no less than this share of its peak.
FLOOR = 1e-3

ROADRUNNER = """
import roadrunner
runner = roadrunner.RoadRunner(sys.argv[1])
runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-12, 1e-16
runner.integrator.maximum_num_steps = 10**6
model = runner.model
keys = [*model.getFloatingSpeciesIds(), *model.getBoundarySpeciesIds()]
columns = [key if runner.getHasOnlySubstanceUnits(key) else f"[{key}]" for key in keys]
paths = runner.simulate(times=json.loads(sys.argv[2]), selections=columns)
answer["species"] = dict(zip(keys, paths.T.tolist()))
"""


def largest_error(file, python):
    with tempfile.TemporaryDirectory() as folder:
        kermack.import_sbml(file, folder)
        study = kermack.load(Path(folder) / "study.toml")
        is_yearly = 'time_unit = "year"' in (Path(folder) / "study.toml").read_text("utf-8")
    unit = 365.25 if is_yearly else 1
    ours = study.simulate(days=UNITS_OF_TIME * unit, every=unit, threads=1).draws
    times = json.dumps(ours["time"].values.tolist())
    errors = []
    for key, path in isolated(ROADRUNNER, file, times, python=python)["species"].items():
        scale = np.maximum(np.abs(path), FLOOR * np.abs(path).max() or 1)
        errors.append(np.max(np.abs(ours[key].values.ravel() - path) / scale))
    return np.max(errors)


python = peer("roadrunner", "libroadrunner==2.12.0")
for file in map(Path, sys.argv[1:] or sorted(shared("biomodels").glob("*.xml"))):
    show(f"{file.stem}, largest relative error", largest_error(file, python), at_most=AIMED_ERROR)

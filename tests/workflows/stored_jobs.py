"""Small jobs on simulated counts, whose half-finished records and saved fits are kept as files.

To store those of a release, run this file with that release installed: `stored_jobs.py FOLDER`.
Files that are there already are left alone.
"""

import sys
import tempfile
from contextlib import chdir, suppress
from pathlib import Path
from unittest.mock import patch

import kermack
from kermack.inference import checkpoint
from kermack.inference.optimize import starts

CASES = [2, 3, 7, 9, 11, 6, 4, 2, 0, 1]
SMALL = {"draws": 100, "chains": 4, "effort": 0.05, "starts": 2}
# Each job's settings, and the number of saves after which it was stopped, from the end if < 0.
JOBS = {
    "mle": (SMALL | {"method": "mle", "starts": 6}, 3),
    "mle-outbreaks": (SMALL | {"method": "mle", "starts": 6, "by": "town", "own": ["beta"]}, 3),
    "mcmc-tuning": (SMALL | {"method": "mcmc"}, 3),
    "mcmc-sampling": (SMALL | {"method": "mcmc"}, -1),
    "pmcmc": (SMALL | {"method": "pmcmc", "particles": 50}, -2),
    "if2": (SMALL | {"method": "if2", "particles": 50, "iterations": 6}, 3),
    "if2-profile": (
        SMALL | {"method": "if2", "particles": 50, "iterations": 6, "profile": ["beta"]},
        -2,
    ),
    "abc": ({"method": "abc", "particles": 100, "simulations": 40_000}, 1),
    "abc-smc": ({"method": "abc-smc", "particles": 100, "simulations": 20_000}, 4),
    "saem": (SMALL | {"method": "saem", "particles": 50, "iterations": 10}, 4),
}
FILTER = {"particles": 100, "replicates": 2}


def study(folder, rows=10, towns=False):
    lines = [f"2021-03-{day:02},{cases}" for day, cases in enumerate(CASES[:rows], 1)]
    if towns:
        lines = [f"{line},{town}" for town in "ab" for line in lines]
    file = folder / "counts.csv"
    file.write_bytes("\n".join(["date,cases" + ",town" * towns, *lines, ""]).encode())
    return kermack.Study(
        title="Simulated counts",
        population=60,
        initial={"S": "rest", "I": 2, "R": 0},
        flows={"infection": "S -> I: beta * I / N", "recovery": "I -> R: gamma"},
        parameters={"beta": "lognormal(median=1, sigma=0.7)", "gamma": 0.4},
        observe={"cases": "poisson(infection)"},
        data={"file": file.name},
    )


def fit(job, record=None):
    """Works in the current folder."""
    settings = JOBS[job][0]
    chosen = study(Path(), towns="by" in settings)
    if "profile" in settings:  # a profile searches only if there is a second unknown
        chosen = chosen.with_values(gamma="lognormal(median=0.4, sigma=0.2)")
    return chosen.fit(threads=1, record=record, **settings)


def saving(job, record, stop=None):
    """Saves at every chance. Gives the name of each save, and the fit unless it was stopped."""
    saves, fitted = [], None

    def counted(save):
        def run(*arguments):
            save(*arguments)
            saves.append(arguments[1] if isinstance(arguments[1], str) else "start")
            if len(saves) == stop:
                raise KeyboardInterrupt

        return run

    with (
        patch.object(checkpoint, "SECONDS_BETWEEN_SAVES", 0),
        patch.object(checkpoint.Checkpoint, "save", counted(checkpoint.Checkpoint.save)),
        patch.object(starts.StartsCheckpoint, "add", counted(starts.StartsCheckpoint.add)),
        suppress(KeyboardInterrupt),
    ):
        fitted = fit(job, record)
    return saves, fitted


def store(folder):
    for job, (settings, stop) in JOBS.items():
        if (record := folder / f"search-{job}.sqlite").exists():
            continue
        saves, whole = saving(job, Path(f"{job}.sqlite"))
        assert saving(job, record, stop % len(saves))[1] is None
        if not (file := folder / f"{settings['method']}.kermack").exists():
            whole.save(file)
            whole.parameters.to_csv(file.with_suffix(".csv"))
    if not (record := folder / "search-filter.sqlite").exists():
        study(Path(), rows=6).likelihood(threads=1, record=record, **FILTER)


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        store(target)

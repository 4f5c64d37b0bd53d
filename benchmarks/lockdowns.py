"""The fit of lockdowns in eleven countries (Flaxman et al. 2020), from the start of Python."""

import runpy
import tempfile
from pathlib import Path

import harness
from harness import ROOT, THREADS, show

PUBLISHED_EFFECT = 1.70

FIT = f"""
import math, kermack
fit = kermack.load(sys.argv[1]).with_data(sys.argv[2]).fit(threads={THREADS})
answer["effect"] = fit.draws["alpha_lockdown"].mean() - math.log(1.05) / 6
answer["diagnostics"] = fit.summary["diagnostics"]
"""

if __name__ == "__main__":
    prepared = runpy.run_path(ROOT / "examples" / "lockdowns.py")["prepared"]
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "lockdowns.csv"
        prepared(harness.shared("flaxman2020")).to_csv(table)
        harness.command("run", ROOT / "examples" / "boarding-school.toml", "--out", folder)
        found = harness.isolated(FIT, ROOT / "examples" / "lockdowns.toml", table)
    harness.agree("the lockdown's effect", found["effect"], PUBLISHED_EFFECT, 0.15)
    harness.agree("convergence", found["diagnostics"]["converged"], 1, 0)
    show("The lockdown's effect", found["effect"])
    show("The converged fit", found["wall_seconds"], "s", at_most=180)

"""The particle filter beside pypomp's, on the London measles of He, Ionides and King (2010).

    python benchmarks/measles.py [PARTICLES [FILTERS]]

Both run the same model in daily steps over 730 weeks, with the same data, covariates and estimates.
pypomp runs its own vectorised version of the model, whose draws are approximate and in float32.
Compiling is left out on both sides, but Kermack's time includes reading the data.
"""

import shutil
import sys
import tempfile

import harness

DATA = harness.shared("measles-he2010")
PARTICLES = int(sys.argv[1]) if len(sys.argv) > 1 else 5000
FILTERS = int(sys.argv[2]) if len(sys.argv) > 2 else 4
PUBLISHED = -3804.9

START = f"""
sys.path.insert(0, {str(harness.ROOT / "benchmarks")!r})
import harness, time
folder, particles, filters = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
"""

OURS = """
import kermack
study = kermack.load(f"{folder}/measles.toml")
def run():
    found = study.likelihood(particles=particles, replicates=filters, threads=harness.THREADS)
    return found.log_likelihood
"""

PYPOMP = """
import jax, numpy as np, pandas as pd, pypomp
from pypomp.models.measles import model_001 as he
from scipy.special import logsumexp

cases = pd.read_csv(f"{folder}/cases-20-towns.csv", index_col="date", parse_dates=True)
cases = cases.loc["1950":"1963", ["London"]].set_axis(["cases"], axis=1).astype(float)
cases.index = 1950 + (cases.index - pd.Timestamp("1950-01-01")).days / 365.25
covariates = pd.read_csv(f"{folder}/covariates-smoothed.csv", index_col="time")
estimates = pd.read_csv(f"{folder}/mles.csv", index_col="town").loc["London"]
model = pypomp.Pomp(
    ys=cases, theta=pypomp.PompParameters({key: float(estimates[key]) for key in he.param_names}),
    covars=covariates.query("unit == 'London'")[["pop", "birthrate"]],
    t0=float(cases.index[0] - 7 / 365.25), nstep=7, statenames=he.statenames,
    accumvars=he.accumvars, rinit=he.rinit, rproc=he.rproc, dmeas=he.dmeas,
)
def run():
    model.pfilter(particles, key=jax.random.key(1), reps=filters)
    values = np.ravel(model.results_history[-1].logLiks)
    return float(logsumexp(values) - np.log(len(values)))
"""

TIMED = """
run()
before = time.process_time()
answer["seconds"], answer["value"] = harness.timed(run, 1)
answer["cpu"] = time.process_time() - before
"""


def main():
    python = harness.peer("pypomp", "pypomp==1.1.0")
    with tempfile.TemporaryDirectory() as folder:
        for file in (harness.ROOT / "examples/measles.toml", *DATA.glob("*.csv")):
            shutil.copy(file, folder)
        ours = harness.isolated(START + OURS + TIMED, folder, PARTICLES, FILTERS)
        theirs = harness.isolated(START + PYPOMP + TIMED, folder, PARTICLES, FILTERS, python=python)
    print(f"London, {FILTERS} filters of {PARTICLES:,} particles")
    for who, found in (("Kermack", ours), ("pypomp", theirs)):
        harness.show(f"{who}, log-likelihood less the published one", found["value"] - PUBLISHED)
        harness.show(f"{who}, time", found["seconds"], "s")
        harness.show(f"{who}, CPU time", found["cpu"], "s")
    # Few particles give estimates that are low and scattered.
    harness.agree("log-likelihood", ours["value"], theirs["value"], 5 + 10_000 / PARTICLES)
    harness.show("Speed against pypomp", theirs["seconds"] / ours["seconds"], "x")


if __name__ == "__main__":
    main()

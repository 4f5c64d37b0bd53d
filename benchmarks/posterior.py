"""The default sampler beside release de0f404 and NumPyro, on COVID-19 in Italy.

    python benchmarks/posterior.py [release] [start] [gradient] [numpyro] [--short]

The release is installed from this repository's history. Times are of whole processes on two
cores, after each side has compiled its kernels. An effective draw is of the worst parameter, in the
bulk. NumPyro gets the same model with one Runge-Kutta step a day, and NUTS with a dense mass matrix
from one of Kermack's draws, in a run of bounded length. `--short` only shows that the parts work.
"""

import json
import statistics
import sys
import tempfile
from pathlib import Path

import harness
from harness import ROOT, THREADS, show

RELEASE = "de0f404"
STUDY = ROOT / "examples" / "italy.toml"
SHORT = "--short" in sys.argv
SEEDS, EFFORT = ((0,), 0.02) if SHORT else ((0, 1, 2), 1)

FIT = f"""
import kermack
study = kermack.load(sys.argv[1]).with_data(sys.argv[2])
table = study.fit(seed=int(sys.argv[3]), effort={EFFORT}, threads={THREADS}).parameters
answer |= {{key: table[key].tolist() for key in ("estimate", "lower", "upper", "ess")}}
"""

COMMAND = """
from kermack.cli import main
try:
    main()
except SystemExit as stopped:
    assert not stopped.code
"""

SMALL = f"""
import kermack
kermack.Study(
    population=763,
    initial={{"S": "rest", "I": 3, "R": 0}},
    flows={{"infection": "S -> I: beta * (I / N) ** " + sys.argv[2], "recovery": "I -> R: gamma"}},
    parameters={{"beta": "uniform(0.5, 4)", "gamma": "uniform(0.1, 1)"}},
    observe={{"in_bed": "negbin(I, 20)"}},
    data=sys.argv[1],
).fit(threads={THREADS}).parameters
"""

_INTERNALS = f"""
sys.path.insert(0, {str(ROOT / "benchmarks")!r})
import harness, kermack, numpy as np, pandas as pd
from kermack.engine.dynamics import Dynamics
from kermack.inference.problem.objective import Objective
from kermack.workflows.fit.problem import read_problem

def objective_of(study):
    problem = read_problem(study._specification)[1]
    return Objective(problem, "likelihood", Dynamics(tolerance=1e-4), 1)

def seconds_a_point(function, points):
    function(points)
    return harness.timed(lambda: function(points), 7)[0] / points.shape[1]
"""

GRADIENT = f"""{_INTERNALS}
days = np.arange(1, 498)
study = kermack.Study(
    model="seir",
    population=1e7,
    initial={{"I": "I0"}},
    parameters={{
        "beta": {{"value": "lognormal(0.21, 0.05)", "drift": "halfnormal(0.005)", "every": 1}},
        "gamma": 0.2,
        "I0": "lognormal(1000, 0.5)",
    }},
    observe={{"cases": "negbin(onset, 20)"}},
    data=pd.DataFrame({{"day": days, "cases": np.round(300 + 100 * np.sin(days / 40))}}),
)
objective = objective_of(study)
space, posterior = objective.space, objective.posterior
points = space.from_normal(0.3 * np.random.default_rng(0).standard_normal((space.size, 256)))
answer["unknowns"] = space.size
answer["gradient"] = seconds_a_point(posterior.value_and_gradient, points)
answer["value"] = seconds_a_point(posterior.value, points)
inputs = space.inputs(points)
answer["solution"] = seconds_a_point(lambda x: objective.simulator.run(x, threads=1), inputs)
"""

ITALY_POINT = f"""{_INTERNALS}
study = kermack.load(sys.argv[1]).with_data(sys.argv[2])
points, objective = study.fit(effort={EFFORT})._estimate.thinned(256), objective_of(study)
space = objective.space
answer["gradient"] = seconds_a_point(objective.posterior.value_and_gradient, points)
answer["log_likelihood"] = float(objective.log_likelihood(points[:, :1])[0])
answer["point"] = {{key: float(x[0]) for key, x in space.unknowns(points).items()}}
for walk in space.walks:
    normals = points[walk.moves, 0] / walk.move_sd(points)[0]
    answer["point"][walk.name + ".moves"] = normals.tolist()
"""

NUMPYRO = """
import csv, time
import jax, jax.numpy as jnp, numpy as np, numpyro, numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_value
from numpyro.infer.util import initialize_model, log_likelihood
numpyro.enable_x64()
rows = list(csv.DictReader(open(sys.argv[1], encoding="utf-8")))
rows = [row for row in rows if "2020-08-31" <= row["data"][:10] <= "2021-02-03"]
columns = "nuovi_positivi", "ricoverati_con_sintomi", "terapia_intensiva", "deceduti"
cases, ward, icu, dead = (np.array([int(row[key]) for row in rows]) for key in columns)
point = {key: jnp.array(x) for key, x in json.loads(sys.argv[2]).items()}
DAYS, PEOPLE = len(rows) - 1, 60_461_828

def walk(name, prior, sd, every, logit):
    start, count = numpyro.sample(name, prior), len(point[name + ".moves"])
    drift = numpyro.sample(name + ".drift", dist.HalfNormal(sd))
    moves = numpyro.sample(name + ".moves", dist.Normal().expand([count]).to_event(1))
    path = start * jnp.exp(jnp.cumsum(jnp.append(0.0, moves)) * drift * every**0.5)
    path = numpyro.deterministic(name + ".knots", path / (1 - start + path) if logit else path)
    times = np.arange(DAYS)[:, None] + np.array([0, 0.5, 1])
    return jnp.interp(times, every * np.arange(count + 1.0), path)

def model():
    def lognormal(name, median, sigma):
        return numpyro.sample(name, dist.LogNormal(np.log(median), sigma))
    varying = jnp.stack([
        walk("beta", dist.LogNormal(np.log(0.3), 0.3), 0.05, 7, False),
        walk("severity", dist.Beta(4, 96), 0.05, 21, True),
        walk("ward_fatality", dist.Beta(2, 20), 0.08, 28, True),
    ], axis=-1)
    to_icu = numpyro.sample("to_icu", dist.Beta(5, 50))
    ward_days, icu_days = lognormal("ward_days", 12, 0.3), lognormal("icu_days", 12, 0.3)
    I0, P0 = lognormal("I0", 13000, 0.5), lognormal("P0", 400, 0.5)
    H0, C0 = lognormal("H0", 1300, 0.2), lognormal("C0", 100, 0.3)

    def slopes(state, now):
        (S, E, I, P, H, C, _, F), (beta, severity, fatality) = state, now
        new, deaths = beta * S * I / PEOPLE, fatality * H / ward_days + 0.45 * C / icu_days
        return jnp.array([
            -new, new - E / 3.5, E / 3.5 - I / 4, severity * I / 4 - P / 3,
            (1 - to_icu) * P / 3 - H / ward_days, to_icu * P / 3 - C / icu_days, I / 4, deaths,
        ])

    def day(state, now):
        a = slopes(state, now[0])
        b = slopes(state + a / 2, now[1])
        c = slopes(state + b / 2, now[1])
        change = (a + 2 * b + 2 * c + slopes(state + c, now[2])) / 6
        return state + change, (state + change, change)

    rest = PEOPLE - 2e6 - 1.8 * I0 - P0 - H0 - C0
    initial = jnp.array([rest, 0.8 * I0, I0, P0, H0, C0, 0, 0])
    states, changes = jax.lax.scan(day, initial, varying)[1]
    for name, mean, k, seen in (
        ("cases", 0.4 * changes[:, 6], lognormal("k_cases", 20, 1), cases[1:]),
        ("ward", states[:, 4], 1000, ward[1:]),
        ("icu", states[:, 5], 1000, icu[1:]),
        ("deaths", changes[:, 7], lognormal("k_deaths", 20, 1), np.diff(dead)),
    ):
        numpyro.sample(name, dist.NegativeBinomial2(mean, k), obs=seen)

terms = log_likelihood(model, {key: x[None] for key, x in point.items()})
answer["log_likelihood"] = float(sum(x.sum() for x in terms.values()))
key, start = jax.random.PRNGKey(0), init_to_value(values=point)
prepared = initialize_model(key, model, init_strategy=start)
gradient, z = jax.jit(jax.value_and_grad(prepared.potential_fn)), prepared.param_info.z
times = []
for _ in range(200):
    began = time.perf_counter()
    jax.block_until_ready(gradient(z))
    times.append(time.perf_counter() - began)
answer["gradient"] = min(times)

began, length = time.perf_counter(), int(sys.argv[3])
kernel = NUTS(model, dense_mass=True, init_strategy=start, max_tree_depth=int(sys.argv[4]))
sampler = MCMC(kernel, num_warmup=length, num_samples=length, progress_bar=False)
sampler.run(key)
draws = sampler.get_samples(group_by_chain=True)
sizes = [effective_sample_size(np.array(x)) for key, x in draws.items() if ".moves" not in key]
answer["ess"] = float(min(np.nanmin(np.abs(x)) for x in sizes))
answer["seconds"] = time.perf_counter() - began
"""


def italy():
    return harness.shared("italy/dpc-covid19-ita-andamento-nazionale.csv")


def both_sides():
    """The Python of this version and of the release, each with its kernels compiled."""
    sides = sys.executable, harness.peer("release", f"git+{ROOT.as_uri()}@{RELEASE}")
    for python in sides:
        small_fit(python, 1)
    return sides


def small_fit(python, exponent):
    data = ROOT / "examples" / "boarding-school.csv"
    return harness.isolated(SMALL, data, exponent, python=python)["wall_seconds"]


def fits(python):
    return [harness.isolated(FIT, STUDY, italy(), seed, python=python) for seed in SEEDS]


def speed(runs):
    return sum(min(run["ess"]) for run in runs) / sum(run["wall_seconds"] for run in runs)


def largest_difference(ours, theirs):
    """Over all parameters' medians and 95% limits, as a share of the interval's width."""

    def mean(runs, key):
        return [statistics.mean(values) for values in zip(*(run[key] for run in runs), strict=True)]

    widths = [b - a for a, b in zip(mean(theirs, "lower"), mean(theirs, "upper"), strict=True)]
    return max(
        abs(a - b) / width
        for key in ("estimate", "lower", "upper")
        for a, b, width in zip(mean(ours, key), mean(theirs, key), widths, strict=True)
    )


def against_release():
    sides = both_sides()
    ours, theirs = map(fits, sides)
    difference = largest_difference(ours, theirs)
    harness.agree("largest difference of a quantile", difference, 0, 10 if SHORT else 0.15)
    print(f"Italy, {len(ours[0]['ess'])} unknowns, {len(SEEDS)} seeds")
    show("Largest difference of a median or limit", 100 * difference, "% of width")
    show("Effective draws a second, start-up included", speed(ours))
    show(f"The same in {RELEASE}", speed(theirs))
    show(f"Speed against {RELEASE}", speed(ours) / speed(theirs), "x", at_least=15)
    seconds = []
    for python in sides:
        with tempfile.TemporaryDirectory() as folder:
            words = "run", STUDY, "--data", italy(), "--effort", EFFORT, "--out", Path(folder)
            seconds.append(harness.isolated(COMMAND, *words, python=python)["wall_seconds"])
    show("The whole run, with its report", seconds[0], "s")
    show(f"Speed against {RELEASE}", seconds[1] / seconds[0], "x", at_least=4)


def start_up():
    exponents = [1 - 0.01 * n for n in range(1, 2 if SHORT else 6)]
    ours, theirs = (min(small_fit(python, x) for x in exponents) for python in both_sides())
    print("A small model never seen before")
    show("Its whole fit, from the start of Python", ours, "s")
    show(f"Longer than in {RELEASE} by", ours - theirs, "s", at_most=0.5)


def large_gradient():
    found = harness.isolated(GRADIENT)
    print(f"An SEIR model with a daily random walk, {found['unknowns']} unknowns")
    show("A gradient", 1e6 * found["gradient"], "us")
    show("In solutions by the interpreter", found["gradient"] / found["solution"], at_most=6)
    show("In solutions by compiled code", found["gradient"] / found["value"], at_most=6)


def against_numpyro():
    python = harness.peer("numpyro", "numpyro==0.22.0", "jax==0.10.2")
    ours = harness.isolated(ITALY_POINT, STUDY, italy())
    length, depth = (10, 4) if SHORT else (300, 8)
    point = json.dumps(ours["point"])
    theirs = harness.isolated(NUMPYRO, italy(), point, length, depth, python=python)
    harness.agree("log-likelihood", ours["log_likelihood"], theirs["log_likelihood"], 0.5)
    print(f"Italy in NumPyro: one chain, {length} + {length} draws of up to {2**depth} steps")
    show("A gradient in Kermack, among others", 1e6 * ours["gradient"], "us")
    show("A gradient in NumPyro", 1e6 * theirs["gradient"], "us")
    show("NumPyro's smallest effective sample size", theirs["ess"])
    # A second chain on the other core would double this.
    rate = THREADS * theirs["ess"] / theirs["seconds"]
    show(f"NumPyro's effective draws a second, times {THREADS} cores", rate)
    show("Speed against NumPyro", speed(fits(sys.executable)) / rate, "x")


PARTS = {
    "release": against_release,
    "start": start_up,
    "gradient": large_gradient,
    "numpyro": against_numpyro,
}

if __name__ == "__main__":
    for name in [word for word in sys.argv[1:] if word != "--short"] or PARTS:
        PARTS[name]()

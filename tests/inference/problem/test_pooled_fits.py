"""Partial pooling of outbreaks, against the normal model's closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kermack
from kermack.errors import KermackError
from kermack.fit import load_fit
from kermack.forecast.by_outbreak import outbreak_table
from kermack.workflows.fit.problem import read_problem

# The eight schools of Rubin (1981), "Estimation in parallel randomized experiments".
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
NAMES = list("ABCDEFGH")


def schools(tau="halfnormal(5)", fit=None, **parameters):
    rows = {"school": NAMES * 2, "day": np.repeat([1, 2], 8), "se": np.tile(ERRORS, 2)}
    return kermack.Study(
        initial={"I": 1000},
        flows={"out": "I -> : 0.001"},
        parameters={"theta": "normal(mu, tau)", "mu": "normal(0, 5)", "tau": tau, "error": 1}
        | parameters,
        # Two like rows at this sd say what one says at the published sd.
        observe={"effect": "normal(theta, error * sqrt(2))"},
        data=pd.DataFrame(rows | {"effect": np.tile(EFFECTS, 2)}),
        fit={"by": "school", "own": "theta", "outbreaks": {"error": "se"}} | (fit or {}),
    )


def given_tau(tau):
    """The posterior means of mu and of each theta, and the marginal likelihood."""
    precisions = 1 / (ERRORS**2 + tau**2)
    mu = precisions @ EFFECTS / (precisions.sum() + 1 / 25)
    thetas = mu + tau**2 * precisions * (EFFECTS - mu)
    return mu, thetas, stats.multivariate_normal.pdf(EFFECTS, cov=np.diag(1 / precisions) + 25)


def exact_means():
    taus = np.linspace(0.005, 30, 600)
    mus, thetas, likelihoods = map(np.array, zip(*map(given_tau, taus), strict=True))
    weights = likelihoods * stats.halfnorm.pdf(taus, scale=5)
    means = np.average(np.column_stack([thetas, mus, taus]), axis=0, weights=weights)
    return dict(zip([*(f"theta[{x}]" for x in NAMES), "mu", "tau"], means, strict=True))


def means_of(fit):
    fitted = fit._fitted
    return {k: x.mean() for k, x in fitted.problem.space.unknowns(fitted.estimate.pooled).items()}


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{"method": "mcmc", "draws": 4000}, {"method": "pmcmc", "particles": 16}], ids=str
)
def test_the_eight_schools_have_their_exact_posterior(settings):
    assert means_of(schools().fit(**settings)) == pytest.approx(exact_means(), abs=0.6)


def test_a_known_spread_gives_the_exact_shrinkage_and_is_saved(tmp_path):
    fit = schools(tau=8).fit(draws=4000)
    mu, thetas, _ = given_tau(8)
    exact = {f"theta[{x}]": theta for x, theta in zip(NAMES, thetas, strict=True)} | {"mu": mu}
    assert means_of(fit) == pytest.approx(exact, abs=0.7)
    fit.forecast(1).write(tmp_path, report=False)
    assert load_fit(tmp_path / "fit.kermack").parameters.equals(fit.parameters)


def test_the_penalised_optimum_is_the_generalised_least_squares_one():
    found = schools(tau=8).fit(method="mle", starts=2, draws=200).parameters["estimate"]
    precisions = 1 / (ERRORS**2 + 64)
    mu = np.average(EFFECTS, weights=precisions)
    assert found["mu"] == pytest.approx(mu, abs=0.01)
    assert found["theta[A]"] == pytest.approx(mu + 64 * precisions[0] * (28 - mu), abs=0.01)


@pytest.mark.parametrize(
    ("changes", "told"),
    [
        ({"fit": {"own": "mu"}}, 'Add "theta" to own'),
        ({"fit": {"method": "if2"}}, "cannot pool"),
        ({"fit": {"outbreaks": {"eror": "se"}}}, "Did you mean 'error'"),
        ({"fit": {"outbreaks": {"error": "sse"}}}, "'se'"),
    ],
)
def test_mistakes_are_explained(changes, told):
    with pytest.raises(KermackError, match=told):
        schools(**changes).fit()


def test_a_table_must_hold_every_outbreak(tmp_path):
    file = tmp_path / "schools.csv"
    pd.DataFrame({"school": [*NAMES[:-1], "Z"], "error": ERRORS}).to_csv(file, index=False)
    with pytest.raises(KermackError, match="'H' has no 'error'"):
        schools(fit={"outbreaks": str(file)}).fit()


def homes(**more):
    rows = {"home": np.repeat(["<b>big", "small"], 6), "day": [*range(1, 7)] * 2}
    cases = [8, 12, 19, 26, 40, 55, 3, 2, 2, 1, 1, 0]
    return kermack.Study(
        population=100,
        initial={"S": "rest", "I": 10, "R": 0},
        flows={"infection": "S -> I: beta * I / N", "recovery": "I -> R: 0.4"},
        parameters={"beta": "lognormal(typical, 0.7)", "typical": "lognormal(0.5, 0.5)"},
        observe={"cases": "poisson(infection)"},
        data=pd.DataFrame(rows | {"cases": cases, "people": np.repeat([9000, 400], 6)}),
        fit={"by": "home", "own": "beta", "outbreaks": {"population": "people"}} | more,
    )


def test_the_table_and_the_report_go_by_outbreak():
    forecast = homes().fit(draws=400).forecast(3, draws=200)
    table = outbreak_table(forecast._problem, forecast._projection, forecast._assessment)
    assert table["population"].tolist() == [9000, 400]
    assert table["chance_growing"].round().tolist() == [1, 0]
    ahead = forecast.draws["cases[small]"].sel(time=[7, 8, 9]).sum("time")
    assert table["forecast cases"][1] == float(ahead.median())
    assert "<b>big" in forecast._brief()
    page = forecast._page()
    assert page.sections[0].tables[0]["Outbreak"].tolist() == ["<b>big", "small"]
    html = page.html()
    assert "growing in &lt;b&gt;big" in html
    assert "<b>big" not in html


@pytest.mark.slow
def test_abc_draws_pooled_values_from_their_hierarchy():
    exact = means_of(homes().fit())
    assert means_of(homes().fit(method="abc-smc")) == pytest.approx(exact, rel=0.25)


def test_a_measure_leaves_pooled_draws_alone():
    study = kermack.Study(
        initial={"S": "rest", "I": 10, "R": 0},
        strata={"age": {"population": {"young": 4000, "old": 6000}}},
        flows={"infection": "S -> I: beta * x * I / N", "recovery": "I -> R: 0.2"},
        parameters={
            "beta": "lognormal(typical, 0.2)",
            "typical": "lognormal(0.4, 0.1)",
            "x": {"series": {"0": 1, "50": 0.9}},
        },
        capacity={"I": 500},
        measures={"idle": {"cut": 0}, "half": {"cut": "50%"}},
    )
    series = study.scenarios(horizon=30, draws=20).series
    last = series.query("variable == 'I' and time == 30").set_index("scenario")["mean"]
    assert last["idle"] == pytest.approx(last["baseline"], rel=1e-4)
    assert last["half"] < 0.5 * last["baseline"]


@pytest.mark.slow
def test_sixty_simulated_outbreaks_converge_on_the_truth(root):
    fit = kermack.load(root / "examples" / "care-homes.toml").fit()
    assert fit.summary["diagnostics"]["converged"]
    for key, truth in {"typical": 0.6, "spread": 0.25, "gamma": 0.25}.items():
        assert fit.parameters["lower"][key] < truth < fit.parameters["upper"][key]


@pytest.mark.slow
def test_italys_regions_have_their_own_populations_and_walks(root, shared_data):
    file = shared_data / "italy" / "dpc-covid19-ita-regioni.csv"
    study = kermack.load(root / "examples" / "italy-regions.toml").with_data(file)
    problem = read_problem(study._specification)[1]
    assert problem.model.population.value == 59_641_488
    assert (len(problem.streams), len(problem.space.walks)) == (21 * 4, 1 + 21 * 2)
    assert problem.space.size >= 600

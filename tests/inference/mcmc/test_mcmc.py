"""The sampler against posteriors that are known."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import kermack
from kermack.inference.mcmc import hmc
from kermack.inference.mcmc.trace import Trace

COUNTS = [3, 0, 2, 5, 1, 2]


def arrivals(rate, observed="poisson(arrive)", values=COUNTS, **parameters):
    return kermack.Study(
        initial={"A": 10},
        flows={"arrive": f"-> A: {rate}"},
        parameters=parameters,
        observe={"y": observed},
        data=pd.DataFrame({"day": np.arange(1, len(values) + 1), "y": values}),
    )


def posterior(fit, key):
    return fit.to_arviz()["posterior"][key].to_numpy().ravel()


def agrees(fit, key, cdf):
    """Within Kolmogorov's bound at a level of 0.001, for the effective number of draws."""
    draws = posterior(fit, key)
    size = min(fit.parameters["ess"][key], len(draws))
    return stats.kstest(draws, cdf).statistic < 1.95 / size**0.5


@pytest.fixture(scope="module")
def conjugate():
    return arrivals("x", x="gamma(2, 0.5)", idle="beta(2, 5)").fit(seed=1, threads=1)


def test_a_conjugate_posterior(conjugate):
    exact = stats.gamma(2 + sum(COUNTS), scale=1 / (0.5 + len(COUNTS)))
    assert agrees(conjugate, "x", exact.cdf)
    found = conjugate.parameters.loc["x", ["lower", "estimate", "upper"]].tolist()
    assert found == approx(exact.ppf([0.025, 0.5, 0.975]), rel=0.08)
    best = stats.poisson.logpmf(COUNTS, np.mean(COUNTS)).sum()
    assert conjugate.summary["log_likelihood"] == approx(best, abs=0.01)
    assert conjugate.summary["diagnostics"]["converged"]


def test_a_parameter_that_the_data_ignore_keeps_its_prior(conjugate):
    assert agrees(conjugate, "idle", stats.beta(2, 5).cdf)


@pytest.mark.slow
def test_a_curved_ridge_is_followed_to_both_ends():
    study = arrivals("a * b", values=[95, 110, 99, 96], a="uniform(2, 50)", b="uniform(2, 50)")
    fit = study.fit(seed=1)
    a = np.linspace(2, 50, 4000)
    rate = stats.gamma(401, scale=1 / 4)
    mass = np.cumsum((rate.cdf(50 * a) - rate.cdf(2 * a)) / a)
    assert fit.summary["diagnostics"]["converged"]
    assert agrees(fit, "a", lambda x: np.interp(x, a, mass / mass[-1]))
    assert (posterior(fit, "a") * posterior(fit, "b")).mean() == approx(100, abs=1)


def test_a_walk_and_its_unknown_drift_are_those_of_the_gaussian_model():
    values = np.array([0.1, -0.3, 0.2, 0.6, 0.4, 1.1, 0.7, 1.0])
    walk = {"value": 1, "drift": "halfnormal(0.5)", "every": 1}
    fit = arrivals("0", "normal(log(x), 0.3)", values, x=walk).fit(seed=1)
    days, drifts = np.arange(1, 9), np.linspace(0.001, 2.5, 500)
    priors = drifts[:, None, None] ** 2 * np.minimum.outer(days, days)
    seen = priors + 0.09 * np.eye(8)
    weights = stats.halfnorm.pdf(drifts, scale=0.5)
    weights *= [stats.multivariate_normal.pdf(values, cov=c) for c in seen]
    weights /= weights.sum()
    assert agrees(fit, "x.drift", lambda x: np.interp(x, drifts + 0.0025, np.cumsum(weights)))
    gains = np.linalg.solve(seen, priors)[:, :, -1]
    means, sds = gains @ values, np.sqrt(priors[:, -1, -1] - (gains * priors[:, -1]).sum(axis=1))
    assert agrees(fit, "x[8]", lambda x: stats.norm.cdf(np.log(x)[:, None], means, sds) @ weights)


def test_the_diagnostics_are_those_that_arviz_finds_in_the_saved_draws(conjugate):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    table = arviz.summary(conjugate.to_arviz(), round_to="none")
    assert table["r_hat"].to_numpy() == approx(conjugate.parameters["r_hat"].to_numpy())
    found = conjugate.summary["diagnostics"]
    assert found["r_hat"] == approx(table["r_hat"].max()) and found["r_hat"] < 1.01
    assert found["tail_ess"] == approx(table["ess_tail"].min(), rel=0.05)


def test_each_draw_has_its_statistics(conjugate):
    estimate = conjugate._estimate
    found, x = estimate.sample_stats, posterior(conjugate, "x")
    assert {value.shape for value in found.values()} == {estimate.points.shape[1:]}
    exact = stats.poisson.logpmf(COUNTS, x[:, None]).sum(axis=1)
    assert found["lp"].ravel() == approx(exact - 0.5 * (estimate.pooled**2).sum(axis=0), abs=1e-4)
    # The kinetic energy of two unknowns has a mean of 1.
    assert (found["energy"] + found["lp"]).mean() == approx(1, abs=0.1)
    moved = (np.diff(estimate.points[0]) != 0).mean()
    assert found["acceptance_rate"].mean() == approx(moved, abs=0.03)
    assert found["n_steps"].min() >= 1 and not found["diverging"].any()


def test_too_few_draws_are_added_to_until_they_converge():
    found = arrivals("x", x="gamma(2, 0.5)").fit(draws=100, chains=3).summary["diagnostics"]
    assert found["converged"] and found["chains"] == 3
    assert found["r_hat"] < 1.01 and min(found["ess"], found["tail_ess"]) >= 400


def test_a_long_trace_is_thinned_evenly_and_counts_every_divergence():
    trace = Trace(1, 2, most=10)
    for start in range(0, 35, 7):
        draws = np.arange(start, start + 7.0)[:, None, None] * np.ones((1, 4))
        trace.add(draws, np.repeat(draws % 2, 6, axis=1))
    assert trace.points.tolist() == [[list(range(0, 35, 4))] * 2]
    assert trace.divergent_share == 17 / 35


def test_a_low_wide_mode_that_gets_no_chain_is_reported():
    # Both modes fit the data. That at -2 is 8 lower in log density, and 1,000 times as wide.
    mean = "ifelse(x > 0, 1000 * (x - 2), x + 2)"
    study = arrivals("0", f"normal({mean}, 0.1)", [0, 0], x="normal(2, 1)")
    fit = study.fit(starts=200)
    assert posterior(fit, "x").min() > 1.9
    (warning,) = (text for text in fit.warnings if "another mode" in text)
    wide = stats.norm.pdf(-2, 2, 1.005**0.5)
    share = wide / (wide + stats.norm.pdf(0) / 1000)
    assert "x near -1.98" in warning and f"about {share:.0%}" in warning


def test_chains_that_disagree_give_a_loud_warning(tmp_path):
    study = arrivals("x * x", values=[400, 380, 410], x="normal(0, 20)")
    fit = study.fit(seed=1, effort=0.1, draws=400)
    assert np.ptp(posterior(fit, "x")) > 30
    assert not fit.summary["diagnostics"]["converged"]
    assert fit.warnings[0].startswith("THE FIT HAS NOT CONVERGED")
    fit.forecast(0).write(tmp_path)
    assert 'role="alert">The fit has not converged' in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_divergences_are_flagged_and_the_remedy_ends_them():
    def flagged(prior):
        fit = arrivals("x", values=[0, 0, 0], x=prior).fit(effort=0.1, draws=400)
        return [text for text in fit.warnings if "HMC transitions diverged" in text]

    (warning,) = flagged("uniform(-5, 5)")
    assert "Narrow the priors" in warning
    assert not flagged("uniform(0, 5)")


def test_the_threads_do_not_change_the_numbers(conjugate, monkeypatch):
    monkeypatch.setattr(hmc, "_WORTH_A_THREAD", 0)
    again = arrivals("x", x="gamma(2, 0.5)", idle="beta(2, 5)").fit(seed=1, threads=2)
    assert again.parameters.equals(conjugate.parameters)


@pytest.mark.parametrize("saves", [3, 20], ids=["tuning", "sampling"])
def test_a_killed_fit_resumes_to_the_same_numbers(conjugate, killed_after, tmp_path, saves):
    study, record = arrivals("x", x="gamma(2, 0.5)", idle="beta(2, 5)"), tmp_path / "search.sqlite"
    killed_after(saves)
    with pytest.raises(KeyboardInterrupt):
        study.fit(seed=1, record=record)
    assert study.fit(seed=1, record=record).parameters.equals(conjugate.parameters)


def test_a_case_where_none_can_be_is_named():
    with pytest.raises(kermack.KermackError, match="row at 3: 'y' is 2 where the model expects 0"):
        arrivals("x * (t > 4)", values=[0, 0, 2, 0, 1], x="uniform(0, 5)").fit()

"""What a fit shows of itself: its draws, plots, ArviZ groups and place in a comparison."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import kermack
from kermack import KermackError, Study
from kermack.engine.dynamics import Dynamics
from kermack.inference import fitting
from kermack.inference.diagnostics.loo import leave_one_out
from kermack.inference.diagnostics.predictive import quantile_residuals
from kermack.inference.estimate import Estimate
from kermack.workflows.fit import method_sections
from kermack.workflows.fit.fitting import FittedStudy
from kermack.workflows.fit.problem import read_problem

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import arviz

SEEN = np.array([7, 12, 9, np.nan, 14, 8, 11, 10, 6, 13, 9, 12])
LEVEL = np.random.default_rng(0).normal(10 * np.arange(1, 13), 4).round(1)
DATA = pd.DataFrame({"date": pd.date_range("2021-03-01", periods=12), "seen": SEEN, "level": LEVEL})
BOTH = {"seen": "poisson(arrival)", "level": "normal(A - 10, sd)"}


def arrivals(observe=None, data=DATA, **parameters):
    return Study(
        population=10,
        initial={"A": "rest"},
        flows={"arrival": "-> A: rate"},
        parameters={"rate": "gamma(4, 0.4)"} | parameters,
        observe=observe or {"seen": "poisson(arrival)"},
        data=data,
    )


@pytest.fixture(scope="module")
def one():
    return arrivals().fit(chains=4, threads=1)


@pytest.fixture(scope="module")
def two():
    return arrivals(BOTH, sd="lognormal(median=4, sigma=0.5)").fit(chains=4, threads=1)


def test_the_draws_are_those_that_the_intervals_come_from(two):
    assert two.draws.index.names == ["chain", "draw"] and list(two.draws) == ["rate", "sd"]
    assert two.draws.quantile(0.975).to_numpy() == approx(two.parameters["upper"].to_numpy())
    assert two.draws.loc[3, "sd"].tolist() == two.to_arviz().posterior["sd"][3].values.tolist()


def test_leave_one_out_is_that_of_the_conjugate_model(one):
    tree, seen = one.to_arviz(), SEEN[~np.isnan(SEEN)]
    rate = tree.posterior["rate"].to_numpy()[..., None]
    assert tree.log_likelihood["seen"].to_numpy() == approx(stats.poisson(rate).logpmf(seen))
    exact = stats.nbinom(4 + seen.sum() - seen, 10.4 / 11.4).logpmf(seen)
    assert arviz.loo(tree, pointwise=True).loo_i.to_numpy() == approx(exact, abs=0.04)


def test_several_columns_have_one_log_likelihood_and_predictions_of_their_own(two):
    tree = two.to_arviz()
    rate, sd = (tree.posterior[key].to_numpy()[..., None] for key in ("rate", "sd"))
    found = tree.log_likelihood["all"]
    level = found.isel(observation=(found["column"] == "level").to_numpy())
    exact = stats.norm(rate * np.arange(1, 13), sd).logpdf(LEVEL)
    assert level.to_numpy() == approx(exact, abs=1e-4)
    assert level["time"].to_numpy().tolist() == tree.observed_data["time"].to_numpy().tolist()
    assert arviz.loo(tree).n_data_points == 23
    errors = (tree.posterior_predictive["level"].to_numpy() - rate * np.arange(1, 13)) / sd
    assert (errors.mean(), errors.std()) == approx((0, 1), abs=0.03)
    assert np.isnan(tree.posterior_predictive["seen"][0, 0]).values.tolist() == list(np.isnan(SEEN))
    assert stats.kstest(tree.prior["rate"][0], stats.gamma(4, scale=2.5).cdf).statistic < 0.01
    assert float(tree.prior_predictive["seen"].var()) == approx(35, rel=0.15)


def test_arviz_draws_predictive_checks_beside_a_covariate_and_a_censored_count():
    import matplotlib

    matplotlib.use("agg")
    data = DATA.assign(seen=["<9", *SEEN[1:]], share=1.0)
    study = arrivals({"seen": "poisson(part * arrival)"}, data, part={"column": "share"})
    tree = study.fit(method="mle", starts=1, draws=100, threads=1).to_arviz()
    assert tree.observed_data["share"].to_numpy().tolist() == [1] * 12
    exact = stats.poisson(tree.posterior["rate"]).logcdf(8)
    assert tree.log_likelihood["seen"][..., 0].to_numpy() == approx(exact)
    for group in ("posterior", "prior"):
        assert arviz.plot_ppc(tree, group=group, num_pp_samples=3).lines


@pytest.mark.parametrize(
    "settings",
    [{"method": "abc", "simulations": 2000, "particles": 50}, {"loss": "rmsle", "starts": 1}],
)
def test_a_method_without_a_likelihood_gives_predictions_but_no_likelihood(settings, one):
    fit = arrivals().fit(**settings, draws=100, threads=1)
    tree = fit.to_arviz()
    assert "log_likelihood" not in tree.groups()
    assert float(tree.posterior_predictive["seen"].mean()) == approx(10, rel=0.15)
    with pytest.raises(KermackError, match="likelihood"):
        kermack.compare({"a": fit, "b": one})
    with pytest.raises(KermackError, match="no Markov chains"):
        fit.plot(kind="trace")


def test_inferred_paths_are_replicated_for_their_own_draws_and_give_no_likelihood(one):
    problem, points = one._problem, one._estimate.points[:, :, :50]
    states = np.zeros((len(problem.grid), 2, 100))
    states[:, 1] = 1e6 * np.arange(1, 101)
    estimate = replace(one._estimate, points=points, states=states, sample_stats={})
    tree = kermack.Fit(replace(one._fitted, estimate=estimate)).to_arviz()
    seen = tree.posterior_predictive["seen"].isel(time=0)
    assert seen["draw"].to_numpy().tolist() == list(range(0, 50, 2))
    assert seen.to_numpy() == approx(states[0, 1].reshape(4, 25), rel=0.005)
    assert "log_likelihood" not in tree.groups()


def test_sampler_statistics_are_saved_and_exported(one, tmp_path):
    fitted, shape = one._fitted, one._estimate.points.shape[1:]
    figures = {"diverging": np.eye(*shape, dtype=bool), "energy": np.ones(shape)}
    changed = replace(fitted, estimate=replace(fitted.estimate, sample_stats=figures))
    kermack.Fit(changed).write(tmp_path, report=False)
    found = kermack.load_fit(tmp_path / "fit.kermack").to_arviz().sample_stats
    assert np.array_equal(found["diverging"], figures["diverging"])
    assert found["diverging"].dtype == bool and (tmp_path / "parameters.csv").exists()


@pytest.mark.parametrize("tail", [0.3, 1, 3])
def test_pareto_smoothing_is_that_of_arviz(tail):
    values = -tail * np.random.default_rng(1).normal(size=(5, 1500)) ** 2 / 4
    found, (weights, shapes) = leave_one_out(values), arviz.psislw(-values)
    assert found.pareto_k == approx(shapes, abs=1e-6)
    assert found.scores == approx(np.log(np.exp(weights + values).sum(axis=1)), abs=1e-6)


def test_finished_fits_are_ranked_without_fitting_again(one, monkeypatch, tmp_path, capsys):
    arrivals(rate="gamma(225, 15)").fit(chains=4, threads=1).save(tmp_path / "high.kermack")
    best = {
        key: arrivals({"seen": text}, k="uniform(1, 9)").fit(method="mle", starts=1, threads=1)
        for key, text in (("plain", "poisson(arrival + 0 * k)"), ("wide", "negbin(arrival, k)"))
    }
    monkeypatch.setattr(fitting, "fit", None)
    fits = {"high": kermack.load_fit(tmp_path / "high.kermack"), "vague": one}
    table = kermack.compare(fits, threads=1).table.set_index("study")
    theirs = arviz.compare({key: fit.to_arviz() for key, fit in fits.items()})
    assert list(table.index) == list(theirs.index) == ["vague", "high"]
    for mine, other in (("elpd_loo",) * 2, ("p_loo",) * 2, ("difference", "elpd_diff")):
        assert table[mine].to_numpy() == approx(theirs[other].to_numpy(float), abs=0.02)
    assert "Scoring vague (2 of 2)" in capsys.readouterr().err
    seen = SEEN[~np.isnan(SEEN)]
    aic = kermack.compare(best).table.set_index("study")["aic"]
    assert aic["plain"] == approx(4 - 2 * stats.poisson(seen.mean()).logpmf(seen).sum(), abs=1e-3)


def test_a_study_is_fitted_to_be_compared_with_a_finished_fit(one):
    table = kermack.compare({"fit": one, "study": arrivals()}, chains=4, threads=1).table
    assert table["difference"].tolist() == approx([0, 0]) and "elpd_loo" in table


def test_comparisons_that_cannot_be_made_are_refused(one, two):
    later = arrivals(data=DATA.assign(date=DATA["date"] + pd.Timedelta(days=7)))
    for models, options, message in (
        ({"a": one, "b": two}, {}, "observes seen, level"),
        ({"a": one, "b": arrivals(data=DATA[1:])}, {}, "values of 'seen' are not"),
        ({"a": one, "b": later}, {}, "dates of 'seen' are not"),
        ({"a": one, "b": one}, {"held_out": 2}, "has seen the rows"),
        ({"a": one, "b": one}, {"method": "mle"}, "not fitted again"),
        ([one, one], {}, "by name"),
    ):
        with pytest.raises(KermackError, match=message):
            kermack.compare(models, **options)


def test_the_posterior_predictive_distribution_is_that_of_the_conjugate_model(one):
    check = one.posterior_predictive(draws=2000, threads=1)
    exact = stats.nbinom(4 + np.nansum(SEEN), 11.4 / 12.4)
    draws = check.draws["seen"].to_numpy()
    assert draws.shape == (11, 2000)
    assert (draws.mean(), draws.var()) == approx(exact.stats(), rel=0.05)
    assert "Posterior predictive check" in check._repr_html_()


def test_residuals_are_normal_scores_of_the_predictive_distribution(one):
    chart = one.plot(kind="residual").to_dict()
    rows = next(x for x in chart["datasets"].values() if "residual" in x[0])
    exact, seen = stats.nbinom(4 + np.nansum(SEEN), 11.4 / 12.4), SEEN[~np.isnan(SEEN)]
    levels = stats.norm.cdf([row["residual"] for row in rows])
    assert all(exact.cdf(seen - 1) - 0.04 < levels) and all(levels < exact.cdf(seen) + 0.04)


def test_the_residuals_of_rare_counts_are_normal(one):
    generator = np.random.default_rng(0)
    counts = generator.poisson(0.2, (1000, 301)).astype(float)
    bounds = dict.fromkeys(("values", "lower", "upper"), counts[:, 0])
    stream = replace(one._problem.streams["seen"], **bounds)
    assert stats.kstest(quantile_residuals(stream, counts[:, 1:], generator), "norm").pvalue > 0.001


@pytest.mark.parametrize(
    ("kind", "title"),
    [
        ("fit", "level"),
        ("trace", "R-hat 1.0"),
        ("pair", "sd against rate"),
        ("residual", "Residuals of seen"),
        ("prior-posterior", "Posterior"),
    ],
)
def test_each_kind_of_plot_is_a_valid_chart(two, kind, title):
    assert title in json.dumps(two.plot(kind=kind).to_dict())


def test_mistakes_in_a_plot_are_explained(one):
    for names, kind, message in (
        ((), "traces", "Did you mean 'trace'"),
        (("trace",), "fit", 'kind="trace"'),
        (("rate",), "fit", 'kind="prior-posterior"'),
        (("rat",), "trace", "Did you mean 'rate'"),
        (("A",), "residual", "not an observed column"),
        ((), "pair", "takes 2 to"),
    ):
        with pytest.raises(KermackError, match=message):
            one.plot(*names, kind=kind)


def test_among_a_thousand_unknowns_the_charts_are_few_and_find_the_faults():
    study = arrivals(**{f"x{i}": "normal(0, 1)" for i in range(999)})
    specification, problem = read_problem(study._specification)
    points = np.random.default_rng(0).normal(size=(1000, 4, 100))
    points[501, 2] += 3
    points[801] = -points[701] + 0.1 * points[801]
    estimate = Estimate(points, Dynamics(), {}, {})
    projection = FittedStudy(specification, problem, estimate).forecast(1, horizon=0, draws=50)
    parts = specification, problem, estimate, projection._projection
    _, traces, pairs = method_sections.diagnostics(*parts)
    assert any(figure.title == "x500" for figure in traces.figures)
    assert pairs.figures[0].title.startswith("x800 against x700: correlation -")
    figures = [*traces.figures, *pairs.figures]
    assert sum(len(json.dumps(figure.definition())) for figure in figures) < 150_000


def test_the_report_has_the_diagnostic_plots(two):
    page = two.forecast(0, draws=50)._page().html()
    assert all(title in page for title in ("Residuals of seen", "Trace plots", "sd against rate"))


def test_pooled_parameters_are_not_counted_for_aic():
    data = pd.concat([DATA.assign(town=town) for town in "ab"])
    study = arrivals(data=data, rate="lognormal(median=typical, sigma=1)", typical="uniform(1, 20)")
    with pytest.raises(KermackError, match="AIC cannot count"):
        kermack.compare({"a": study, "b": study}, by="town", own=["rate"])

"""Truncated priors and priors that name other parameters, against SciPy and closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import kermack
from kermack.errors import KermackError
from kermack.model.formulas.expressions import evaluate, name
from kermack.model.space import ParameterSpace

# Each family at the arguments a and b, in the study's words and in SciPy's.
FAMILIES = {
    "normal(a, b{})": stats.norm,
    "lognormal(a, b{})": lambda a, b: stats.lognorm(b, scale=a),
    "halfnormal(a{})": lambda a, b: stats.halfnorm(scale=a),
    "exponential(a{})": lambda a, b: stats.expon(scale=a),
    "gamma(a, b{})": lambda a, b: stats.gamma(a, scale=1 / b),
    "beta(a, b{})": stats.beta,
}
BOUNDS = [{}, {"low": 0.2}, {"high": 0.7}, {"low": 0.2, "high": 0.7}, {"low": 0}]
WIDE = {"a": "lognormal(1, 1)", "b": "lognormal(1, 1)"}


def study(parameters, rate="x", **more):
    flows = {"arrival": f"-> I: {rate}"}
    return kermack.Study(initial={"I": 1}, flows=flows, parameters=parameters, **more)


def space_of(parameters, end=20.0, **more):
    return ParameterSpace(*study(parameters, **more)._specification.runnable(), end)


def written(text, bounds):
    return text.format("".join(f", {key}={x}" for key, x in bounds.items()))


def truncated(whole, bounds):
    """The cumulative distribution between the bounds, and the probability that they keep."""
    low, high = bounds.get("low", -np.inf), bounds.get("high", np.inf)
    if whole.cdf(low) > 0.5:
        mass = whole.sf(low) - whole.sf(high)
        return lambda x: (whole.sf(low) - whole.sf(x)) / mass, mass
    mass = whole.cdf(high) - whole.cdf(low)
    return lambda x: (whole.cdf(x) - whole.cdf(low)) / mass, mass


@pytest.mark.parametrize("bounds", BOUNDS[1:], ids=str)
@pytest.mark.parametrize("text", FAMILIES)
def test_a_truncated_prior_has_scipys_quantiles(text, bounds):
    prior = space_of({"a": 0.6, "b": 1.7, "x": written(text, bounds)}).priors["x"]
    z = np.linspace(-5, 5, 21)
    cdf, _ = truncated(FAMILIES[text](0.6, 1.7), bounds)
    assert cdf(prior.value(z)) == pytest.approx(stats.norm.cdf(z), rel=1e-6)
    far, (low, high) = prior.value(np.linspace(-37, 37, 149)), prior.support
    assert (np.diff(far) >= 0).all()
    assert low <= far[0] < far[-1] <= high


def test_a_normal_cut_at_zero_keeps_its_digits_next_to_zero():
    prior, z = space_of({"x": "normal(0.4, 0.5, low=0)"}).priors["x"], np.array([-37.0, -20, -7])
    whole = stats.norm(0.4, 0.5)
    exact = stats.norm.cdf(z) * whole.sf(0) / whole.pdf(0)
    assert prior.value(z) == pytest.approx(exact, rel=1e-6, abs=0)
    assert str(prior) == "normal(mean=0.4, sd=0.5, low=0)"


@pytest.mark.parametrize("bounds", BOUNDS, ids=str)
@pytest.mark.parametrize("text", FAMILIES)
def test_a_conditional_prior_has_scipys_density_and_draws(text, bounds):
    space = space_of(WIDE | {"x": written(text, bounds)})
    normals = np.random.default_rng(1).standard_normal((3, 60))
    points = space.from_normal(normals)
    a, b, x = space.unknowns(points).values()
    step = np.array([[0], [0], [1e-6]])
    slope = (space.unknowns(points + step)["x"] - space.unknowns(points - step)["x"]) / 2e-6
    offsets = []
    for i in np.flatnonzero((x > 1e-200) & (np.abs(x - 1) > 1e-4))[:25]:
        cdf, mass = truncated(whole := FAMILIES[text](a[i], b[i]), bounds)
        assert cdf(x[i]) == pytest.approx(stats.norm.cdf(normals[2, i]), rel=1e-6)
        exact = whole.logpdf(x[i]) + np.log(slope[i] / mass)
        offsets.append(space.log_walks(points[:, [i]])[0] - exact if i < 8 else offsets[0])
    assert np.ptp(offsets) < 1e-5


@pytest.mark.parametrize(
    "text",
    [
        "uniform(a, a + b)",
        "loguniform(a, a + b)",
        "normal(1, 2, low=a, high=a + b)",
        "lognormal(1, 2, high=b)",
        "gamma(300 * a, 300 * a, low=1)",
        "beta(300 * a, 900 * a, low=0.24, high=0.26)",
    ],
)
def test_the_density_has_the_same_integral_whatever_the_parents(text):
    space, grid = space_of(WIDE | {"x": text}), np.linspace(-25, 25, 2001)
    totals = []
    for parents in ([0, 0], [1, -1], [-0.7, 0.8]):
        points = np.vstack([np.outer(parents, np.ones(len(grid))), grid])
        totals.append(integrate.trapezoid(np.exp(space.log_walks(points)), grid))
    assert totals == pytest.approx([totals[0]] * 3, rel=1e-6)


HIERARCHY = {
    "x": {"value": "lognormal(m, s)", "drift": "halfnormal(wobble)", "every": 5},
    "y": {"value": "m / (1 + m)", "drift": "2 * wobble", "scale": "logit"},
    "m": "gamma(3, top, low=0.1)",
    "s": "halfnormal(0.5)",
    "top": "uniform(1, 3)",
    "wobble": "lognormal(0.05, 0.3)",
    "w": {"value": 1, "steps": {"4": "normal(m, s, high=top)"}},
    "d": {"weekdays": "lognormal(1, s)"},
}


@pytest.fixture(scope="module")
def hierarchy():
    return space_of(HIERARCHY, rate="x * y * w * d", start="2024-01-03")


@settings(max_examples=10, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6))
def test_the_formulas_are_the_numpy_forms(hierarchy, seed):
    space, points = hierarchy, np.random.default_rng(seed).standard_normal((hierarchy.size, 3))
    values = {f"z{i}": z for i, z in enumerate(points)}

    def quantile(prior, i):
        values[f"q{i}"] = prior.value(points[i])
        return name(f"q{i}")

    rows, standard, walks = space.formulas([name(f"z{i}") for i in range(space.size)], quantile)
    inputs = space.inputs(points)
    assert sorted(rows) == np.flatnonzero(np.isnan(space.fixed_inputs)).tolist()
    for row, formula in rows.items():
        assert evaluate(formula, values) == pytest.approx(inputs[row])
    assert evaluate(walks, values) == pytest.approx(space.log_walks(points))
    assert evaluate(standard + walks, values) == pytest.approx(space.log_prior(points))


def test_zero_is_the_median_and_spreads_are_held(hierarchy):
    zero, labels = np.zeros((hierarchy.size, 1)), list(hierarchy.priors)
    assert hierarchy.from_normal(zero) == pytest.approx(zero, abs=1e-9)
    assert {labels[i] for i in hierarchy.held} >= {"s", "wobble", "x.drift"}
    assert hierarchy.uninformed({"y"}) == [x for x in labels if x not in ("m", "top", "wobble")]


def test_a_longer_space_keeps_the_draws_and_goes_on_with_their_sds(hierarchy):
    generator = np.random.default_rng(0)
    points = hierarchy.from_normal(generator.standard_normal((hierarchy.size, 2000)))
    longer = ParameterSpace(hierarchy.model, hierarchy.timeline, 40.0)
    continued = longer.continuing(hierarchy, points, generator)
    before, after = hierarchy.described(points), longer.described(continued)
    assert all(np.array_equal(after[key], x) for key, x in before.items())
    moves = continued[longer.walks[0].moves][-1] / (after["x.drift"] * np.sqrt(5))
    assert stats.kstest(moves, "norm").pvalue > 0.001


@pytest.mark.parametrize(
    "text",
    [
        "normal(a, b)",
        "lognormal(a, b)",
        "gamma(a, b)",
        "beta(a, 9 * b)",
        "halfnormal(a)",
        "normal(a, b, low=0)",
        "normal(a, b, low=0, high=2)",
        "uniform(0, a)",
    ],
)
def test_a_pool_knows_roughly_where_its_members_lie(text):
    space = space_of(WIDE | {"x": text})
    normals = np.array([[0.7], [-0.5], [0]]) + [[0], [0], [1]] * stats.norm.ppf(
        np.linspace(0.001, 0.999, 999)
    )
    points, (pool,) = space.from_normal(normals), space.pools
    location, scale = (x[0] for x in space.joint.evaluate([pool.location, pool.scale], points))
    assert location == pytest.approx(points[2].mean(), abs=0.3 * scale)
    assert scale == pytest.approx(points[2].std(), rel=0.35)


@pytest.mark.parametrize("entry", ["lognormal(m, s)", {"age": "lognormal(m, s)"}])
def test_each_stratum_draws_its_own_value(entry):
    parameters = {"x": entry, "m": "lognormal(1, 1)", "s": "halfnormal(1)"}
    space = space_of(parameters, strata={"age": {"population": {"young": 10, "old": 30}}})
    assert list(space.priors) == ["x[young]", "x[old]", "m", "s"]
    assert [pool.members for pool in space.pools] == [(0, 1)]
    assert space.held == [3]


def test_a_groups_prior_takes_that_groups_arguments():
    parameters = {"x": {"age": "normal(m * N, 1)"}, "m": {"young": 2, "old": 5}}
    space = space_of(parameters, strata={"age": {"population": {"young": 10, "old": 30}}})
    assert [prior.value(0.0) for prior in space.priors.values()] == pytest.approx([20, 150])


def test_setting_the_parents_leaves_a_plain_prior():
    fixed = study(WIDE | {"x": "gamma(a, b)"})._specification.with_values({"a": 2, "b": 3})
    assert str(fixed.model.parameters["x"].value) == "gamma(shape=2, rate=3)"


@pytest.mark.parametrize(
    ("parameters", "told"),
    [
        ({"x": "normal(y, 1)", "y": "normal(x, 1)"}, "x -> y -> x"),
        ({"x": "normal(y, 1)", "y": "2 * x"}, "x -> y -> x"),
        ({"x": "normal(y, 1)", "y": {"value": 1, "drift": 0.1}}, "'y' changes over time"),
        ({"x": "normal(I, 1)"}, "'I' changes over time"),
        ({"x": "normal(t, 1)"}, "'t' changes over time"),
        ({"x": "normal(typicl, 1)", "typical": 1}, "Did you mean 'typical'"),
        ({"x": "normal(1, y)", "y": "normal(1, 1)"}, "its sd to be above 0"),
        ({"x": "uniform(y, 1)", "y": "uniform(0, 2)"}, "from its low to its high"),
        ({"x": "normal(1, y)", "y": 0}, "is not above 0"),
        ({"x": "normal(0, 1, low=2, high=1)"}, "rising order"),
        ({"x": "beta(2, 2, low=1.5)"}, "next to no probability"),
        ({"x": {"value": "normal(y, 1)", "drift": 0.1}, "y": "uniform(1, 2)"}, "start above 0"),
        ({"x": {"value": 1, "drift": "y"}, "y": "normal(0, 1)"}, "cannot be negative"),
    ],
)
def test_mistakes_are_explained(parameters, told):
    with pytest.raises(KermackError, match=told):
        study(parameters)

"""Study files: what is refused and where, priors, steps and drift."""

from datetime import date

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.special import logit

import kermack

STUDY = """\
title = "Outbreak"
population = 1000

[initial]
S = "rest"
I = 5
R = 0

[flows]
infection = "S -> I: beta * I / N"
recovery = "I -> R: gamma"

[parameters]
beta = 0.5
gamma = 0.2

[observe]
cases = "poisson(infection)"
"""


@pytest.mark.parametrize(
    ("line", "text", "cause", "remedy"),
    [
        (1, "title = Outbreak", "not valid TOML", "straight quotes"),
        (1, 'titel = "x"', "'titel' is not a key", "Did you mean 'title'"),
        (1, 'model = "sirr"', "no model 'sirr'", "Did you mean 'sir'"),
        (1, "start = 20200301", "must be a date", "2020-03-01"),
        (1, 'time_unit = "weeks"', "'time_unit' cannot be", "'week'"),
        (2, "population = -3", "'population' cannot be -3", "greater than 0"),
        (6, 'I = "rest"', "only one compartment", "a number or a formula"),
        (6, "I = 1500", "exceed the population of 1,000 by 500", "raise the population"),
        (6, "I = -1", "initial value of 'I' is -1", "0 or more"),
        (6, 'I = "R + 1"', "cannot be used under [initial]", "with parameters"),
        (6, "I = true", "cannot be True", "finite number"),
        (10, 'infection = "S - I: beta"', "not a flow", "source -> target: rate"),
        (10, 'infection = "S -> i: beta"', "'i' is not a compartment", "Did you mean 'I'"),
        (10, 'infection = "S -> S: beta"', "ends where it starts", "different target"),
        (10, 'infection = "S -> I: bta * I"', "'bta' is not defined", "Did you mean 'beta'"),
        (10, 'infection = "S -> I: beta I"', "unexpected 'I'", "Join the parts"),
        (10, 'infection = "S -> I: recovery"', "is a flow", "compartments and parameters"),
        (10, 'infection = "S -> I: share(2%, recovery)"', "same compartment", "'I ->'"),
        (10, 'infection = "S -> I: count(2%, recovery)"', "takes nobody", "[counters]"),
        (10, "infection = \"S -> I: __import__('os')\"", "not a function", "To multiply"),
        (11, 'recovery = "I -> R: erlang(gamma, 2.5)"', "whole number", "erlang(sigma, 3)"),
        (11, 'recovery = "I -> R: -gamma"', "rate of 'recovery' is -0.2", "0 or more"),
        (14, "S = 0.5", "already a compartment", "another name"),
        (14, "N = 10", "already the population", "population ="),
        (14, "beta = nan", "cannot be nan", "finite number"),
        (14, 'beta = "2 * beta"', "through each other", "a number"),
        (14, 'beta = "lognorml(1, 1)"', "not a distribution", "Did you mean 'lognormal'"),
        (14, 'beta = "lognormal(mean=1, sd=1)"', "do not fit", "lognormal(median, sigma)"),
        (14, 'beta = "uniform(2, 1)"', "rising order", "lower bound first"),
        (14, 'beta = "normal(1, 0)"', "not above 0", "positive"),
        (14, 'beta = "normal(S, 1)"', "changes over time", "[derived]"),
        (14, "beta = { value = 1, drfit = 1 }", "not a key", "Did you mean 'drift'"),
        (14, "beta = { value = 0, drift = 1 }", "must start above 0", "Give a value"),
        (14, "beta = { value = 1, every = 3 }", "no effect without drift", "Remove it"),
        (14, "beta = { value = 1, drift = 1, steps = { 3 = 1 } }", "both", "two parameters"),
        (14, "beta = { value = 1, steps = { soon = 1 } }", "nor a date", "2020-11-06"),
        (14, "beta = { value = 1, steps = { 2020-03-01 = 1 } }", "no date", "start ="),
        (15, "beta = 0.2", "not valid TOML", "once"),
        (18, 'cases = "infection"', "needs a distribution", "poisson(infection)"),
        (18, 'cases = "negbin(infection)"', "do not fit", "negbin(mean, k)"),
        (18, 'cases = "poisson(I - 9)"', "mean = -4 at time 0", "mean >= 0"),
    ],
)
def test_a_fault_is_shown_on_its_line_with_a_remedy(tmp_path, line, text, cause, remedy):
    lines = STUDY.splitlines()
    lines[line - 1] = text
    if text.startswith(("S =", "N =")):
        lines.insert(line, "beta = 0.5")
    (tmp_path / "study.toml").write_text("\n".join(lines))
    with pytest.raises(kermack.KermackError) as refusal:
        kermack.load(tmp_path / "study.toml").simulate(days=2, runs=1)
    assert f"study.toml, line {line}:" in str(refusal.value)
    assert text in str(refusal.value)
    assert cause in refusal.value.cause
    assert remedy in refusal.value.remedy


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_a_study_reads_the_same_however_it_was_saved(tmp_path, encoding, ending):
    text = (
        STUDY.replace("beta =", '"β" =')
        .replace("beta", "β")
        .replace("->", "→")
        .replace("\n", ending)
    )
    (tmp_path / "study.toml").write_bytes(text.encode(encoding))
    assert kermack.load(tmp_path / "study.toml").simulate(days=1).summary["r0"] == approx(2.5)


def test_a_catalogue_model_is_overridden_by_key_and_left_as_it_was():
    study = kermack.Study(model="sir", parameters={"beta": "R0 * gamma", "R0": 4, "idle": 1})
    simulation = study.with_values(gamma=0.1).simulate(days=1)
    assert simulation.summary["r0"] == approx(4)
    assert "'idle' is not used" in simulation.warnings[0]
    assert kermack.load("sir").simulate(days=1).summary["r0"] == approx(2.5)


def study_with(parameter, **sections):
    flows = {"arrive": "-> A: abs(x)"}
    return kermack.Study(initial={"A": 1}, flows=flows, parameters={"x": parameter}, **sections)


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("uniform(-1, 3)", stats.uniform(-1, 4)),
        ("loguniform(1e-4, 10)", stats.loguniform(1e-4, 10)),
        ("normal(sd=2, mean=-1)", stats.norm(-1, 2)),
        ("lognormal(1 / 5, 0.7)", stats.lognorm(0.7, scale=0.2)),
        ("halfnormal(3)", stats.halfnorm(scale=3)),
        ("exponential(5.2)", stats.expon(scale=5.2)),
        ("gamma(shape=3, rate=4)", stats.gamma(3, scale=0.25)),
        ("gamma(0.02, 0.02)", stats.gamma(0.02, scale=50)),
        ("gamma(5000, 1)", stats.gamma(5000)),
        ("beta(4, 96)", stats.beta(4, 96)),
        ("beta(0.5, 0.5)", stats.beta(0.5, 0.5)),
    ],
)
def test_a_prior_has_scipys_quantiles(text, exact):
    prior = study_with(text)._specification.model.parameters["x"].value
    scores = np.linspace(-4.5, 4.5, 78)
    assert prior.value(scores) == approx(exact.ppf(stats.norm.cdf(scores)), rel=1e-7, abs=1e-300)
    assert prior.support == approx(exact.support())
    assert (np.diff(prior.value(np.linspace(-30, 30, 601))) >= 0).all()


def test_steps_may_come_in_any_order_and_be_set_by_name():
    steps = {"6": 3, "2020-03-03": 2, "2020-02-01": 7}
    study = study_with({"value": 1, "steps": steps}, start=date(2020, 3, 1))
    arrived = study.with_values({"x[6]": 4}).simulate(days=8).draws["arrive"][1:, 0]
    assert arrived.to_numpy() == approx([7, 7, 2, 2, 2, 2, 4, 4])


@pytest.mark.parametrize(("scale", "link"), [("log", np.log), ("logit", logit)])
@pytest.mark.parametrize("every", [1, 7])
def test_drift_is_per_root_of_a_day_whatever_the_knots(scale, link, every):
    study = study_with({"value": 0.2, "drift": 0.1, "every": every, "scale": scale})
    walks = link(study.simulate(days=28, runs=3000).draws["x"].to_numpy())
    assert walks[0] == approx(link(0.2))
    assert stats.kstest(walks[28], stats.norm(link(0.2), 0.1 * 28**0.5).cdf).pvalue > 0.001
    assert abs(np.corrcoef(walks[14], walks[28] - walks[14])[0, 1]) < 0.07


def test_between_knots_a_walk_is_straight_or_level():
    walk = {"value": 1, "drift": 0.3, "every": 4}
    straight, level = (
        study_with(walk | {"between": between}).simulate(days=8, runs=3).draws
        for between in ("linear", "constant")
    )
    x = straight["x"].to_numpy()
    assert x[5] == approx(0.75 * x[4] + 0.25 * x[8])
    assert straight["A"][8].to_numpy() == approx(1 + np.trapezoid(x, axis=0))
    assert level["A"][8].to_numpy() == approx(1 + 4 * (x[0] + x[4]))

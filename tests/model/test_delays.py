"""Stays and delays against SciPy's distributions and exact convolutions, in every simulator."""

import re
from itertools import accumulate

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.linalg import expm

import kermack
from kermack import KermackError
from kermack.model.formulas.expressions import evaluate
from kermack.model.stages import as_written


def gamma(mean, sd):
    return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)


def lognormal(mean, sd):
    variance = np.log1p((sd / mean) ** 2)
    return stats.lognorm(variance**0.5, scale=mean * np.exp(-variance / 2))


def course(study, key, **settings):
    return study.simulate(**settings).draws[key].to_numpy().mean(axis=1)


def cohort(stay, **sections):
    flows = {"leave": f"E -> R: {stay}"} | sections.pop("flows", {})
    return kermack.Study(initial={"E": 1e6, "R": 0, "D": 0}, flows=flows, **sections)


def epidemic(**sections):
    flows = {"infection": "S -> I: 0.5 * I / N", "recovery": "I -> R: 0.25"}
    flows |= sections.pop("flows", {})
    initial = {"S": "rest", "I": 100, "R": 0}
    return kermack.Study(population=1e6, initial=initial, flows=flows, **sections)


def wave(derived, **sections):
    """Arrivals that rise and fall as a normal curve about day 40, with an sd of 7 days."""
    flows = {"arrive": "-> A: 1e4 * exp(-(t - 40)^2 / 98)"}
    return kermack.Study(initial={"A": 1}, flows=flows, derived={"seen": derived}, **sections)


def convolved(delay, days, weight=lambda t: 1):
    """The daily counts of that wave after a delay."""
    t = (np.arange(100 * days) + 0.5) / 100
    arrivals = 100 * np.exp(-((t - 40) ** 2) / 98) * weight(t)
    return np.diff([delay.cdf(day - t) @ arrivals for day in range(days + 1)], prepend=0)


def generator_of(study, values):
    """The matrix of rates between a study's stages."""
    model = study._specification.model
    keys = [key for key in model.compartments if "#" in key]
    generator = np.zeros((len(keys), len(keys)))
    for flow in model.flows.values():
        if flow.source in keys:
            rate, i = evaluate(flow.rate, values), keys.index(flow.source)
            assert rate >= 0
            generator[i, i] -= rate
            if flow.target in keys:
                generator[i, keys.index(flow.target)] += rate
    return generator


def moments(generator):
    first = np.linalg.solve(-generator, np.ones(len(generator)))
    second = 2 * np.linalg.solve(-generator, first)
    return first[0], np.sqrt(second[0] - first[0] ** 2)


@pytest.mark.parametrize("kind", ["stay", "lognormal"])
def test_the_mean_and_sd_are_exact_for_any_values_of_estimated_arguments(kind):
    parameters = {"m": "uniform(2, 10)", "s": "uniform(2, 12)"}
    if kind == "stay":
        study = cohort("stay(m, s)", parameters=parameters)
    else:
        study = wave("delayed(arrive, lognormal(mean=m, sd=s))", parameters=parameters)
    generator = np.random.default_rng(1)
    drawn = zip(generator.uniform(2, 8, 25), generator.uniform(2, 12, 25), strict=True)
    for mean, sd in [*drawn, (4, 4), (4, 2), (6, 2), (2, 60)]:
        found = moments(generator_of(study, {"m": mean, "s": sd}))
        assert found == pytest.approx((mean, sd), rel=1e-9)


@pytest.mark.parametrize(
    ("family", "sds", "error"),
    [
        (gamma, (2.1, 3.26, 4.8), 0.0005),
        (gamma, (6.5, 8.5, 8.9, 10), 0.005),
        (gamma, (15,), 0.08),
        (gamma, (20,), 0.21),
        (lognormal, (3, 5), 0.006),
        (lognormal, (7, 10), 0.017),
        (lognormal, (15,), 0.04),
        (lognormal, (20,), 0.05),
    ],
)
def test_the_distribution_function_is_as_close_as_the_manual_says(family, sds, error):
    for sd in sds:
        study = wave(f"delayed(arrive, {family.__name__}(mean=10, sd={sd}))")
        step = expm(0.02 * generator_of(study, {}))
        held = accumulate([step] * 2000, np.matmul, initial=np.eye(len(step))[0])
        exact = family(10, sd).sf(0.02 * np.arange(2001))
        assert np.abs(np.sum(list(held), axis=1) - exact).max() < error


@pytest.mark.parametrize(
    ("delay", "exact", "error"),
    [
        ("22.9, 9.1", gamma(22.9, 9.1), 1e-4),
        ("mean=6.5, sd=4", gamma(6.5, 4), 1e-4),
        ("5, 4.2", gamma(5, 4.2), 2e-4),
        ("5, 8", gamma(5, 8), 3e-3),
        ("gamma(3.3, 0.4)", stats.gamma(3.3, scale=2.5), 1e-4),
        ("lognormal(5, 0.5)", stats.lognorm(0.5, scale=5), 1e-3),
        ("lognormal(mean=10, sd=10)", lognormal(10, 10), 0.008),
    ],
)
def test_a_delayed_flow_is_the_convolution(delay, exact, error):
    expected = convolved(exact, 100)
    found = course(wave(f"delayed(arrive, {delay})"), "seen", days=100)
    assert np.abs(found - expected).max() < error * expected.max()


@pytest.mark.parametrize(("mean", "sd"), [(6.5, 4), (22.9, 9.1), (5, 1), (3, 5), (0.5, 0.3)])
@pytest.mark.parametrize("dt", [1, 0.5])
def test_fixed_steps_keep_the_mean_and_the_variance(mean, sd, dt):
    study = wave(f"delayed(arrive, {mean}, {sd})")
    draws = study.simulate(days=250, method="difference", dt=dt).draws

    def spread(key):
        counts, days = draws[key].to_numpy()[:, 0], np.arange(251)
        centre = np.average(days, weights=counts)
        return np.array([counts.sum(), centre, np.average((days - centre) ** 2, weights=counts)])

    people, later, wider = spread("seen") - spread("arrive")
    assert people == pytest.approx(0, abs=0.01)
    assert later == pytest.approx(mean, abs=1e-5)
    assert wider == pytest.approx(sd**2, abs=0.2 * dt**2)


@pytest.mark.parametrize("method", ["binomial", "gillespie"])
def test_stochastic_stays_have_the_gamma_distribution(method):
    study = kermack.Study(initial={"E": 400, "R": 0}, flows={"leave": "E -> R: stay(6.5, 4)"})
    left = course(study, "R", days=30, method=method, runs=100) / 400
    assert np.abs(left - gamma(6.5, 4).cdf(np.arange(31))).max() < 0.015


def test_a_delay_leaves_a_stochastic_epidemic_as_it_is_and_loses_nobody():
    settings = {"days": 400, "method": "binomial", "runs": 16, "seed": 3}
    plain = epidemic().simulate(**settings)
    delayed = epidemic(derived={"seen": "delayed(infection, 9, 4)"}).simulate(**settings)
    assert plain.draws["I"].equals(delayed.draws["I"])
    assert plain.outcomes.equals(delayed.outcomes)
    assert delayed.draws["seen"].sum().equals(plain.draws["infection"].sum())
    assert set(delayed.draws) == {*plain.draws, "seen"}


def test_shares_counts_and_competing_exits_of_a_stay():
    flows = {"die": "E -> D: share(20%, leave)", "emigrate": "E -> : 0.05"}
    flows["report"] = "-> C: count(50%, leave)"
    study = cohort("stay(6.5, 4)", flows=flows, counters={"C": 0})
    # The Laplace transform of the stay is the chance of reaching its end.
    ended = 1e6 * (1 + 0.05 * 16 / 6.5) ** -((6.5 / 4) ** 2)
    for method, error in (("ode", 1e-6), ("difference", 1e-6)):
        final = study.simulate(days=200, method=method).outcomes["mean"]
        found = [final[f"final[{key}]"] for key in "RDC"]
        assert found == pytest.approx(ended * np.array([0.8, 0.2, 0.4]), rel=error)
    assert list(as_written(study._specification.model).flows) == ["leave", *flows]


def test_sums_multiples_and_delays_of_delays():
    text = "delayed(3 * arrive + arrive / 2 + (2 + sin(t / 9)) * arrive, 6, 3)"
    expected = convolved(gamma(6, 3), 90, lambda t: 5.5 + np.sin(t / 9))
    assert course(wave(text), "seen", days=90) == pytest.approx(expected, abs=1)
    twice = course(
        wave("delayed(delayed(arrive, gamma(1.5, 0.5)), gamma(2.2, 0.5))"), "seen", days=90
    )
    assert twice == pytest.approx(convolved(stats.gamma(3.7, scale=2), 90), abs=1)


def test_arguments_are_in_the_unit_of_time():
    weekly = course(cohort("stay(1, 4 * day)", time_unit="week"), "R", days=21)
    assert weekly[-1] == pytest.approx(1e6 * gamma(7, 4).cdf(21), rel=1e-4)


def test_each_group_has_its_own_stay_and_delay():
    study = kermack.Study(
        population=2e6,
        strata={"age": {"population": {"young": 1e6, "old": 1e6}}},
        initial={"E": "rest", "R": 0},
        flows={"leave": "E -> R: stay(m, m / 2)"},
        parameters={"m": {"young": 4, "old": 8}, "risk": {"young": 0.1, "old": 3}},
        derived={"seen": "delayed(risk * leave, m, m / 2)", "old": "delayed(leave[old], 2, 2)"},
    )
    draws, days = study.simulate(days=30).draws, np.arange(31)
    expected = 0.1 * stats.gamma(8).cdf(days) + 3 * stats.gamma(8, scale=2).cdf(days)
    assert draws["seen"].to_numpy()[:, 0].cumsum() / 1e6 == pytest.approx(expected, abs=1e-6)
    expected = stats.gamma(5, scale=2).cdf(days)
    assert draws["old"].to_numpy()[:, 0].cumsum() / 1e6 == pytest.approx(expected, abs=1e-6)
    assert not [key for key in draws if "#" in key]


@pytest.mark.parametrize(
    ("derived", "cause"),
    [
        ("delayed(arrive, 5)", "needs a spread"),
        ("delayed(arrive)", "do not fit"),
        ("delayed(arrive, [1], 2)", "do not fit"),
        ("delayed(arrive, 5, 0)", "sd of a stay or a delay is 0"),
        ("delayed(arrive, -5, 1)", "mean of a stay or a delay is -5"),
        ("delayed(arrive, 50, 1)", "2,500 stages"),
        ("delayed(A, 5, 2)", "must be a flow"),
        ("delayed(arrive + 1, 5, 2)", "must be a flow"),
        ("delayed(arrive * arrive, 5, 2)", "must be a flow"),
        ("delayed(arrive, arrive, 2)", "cannot depend on a flow"),
        ("delayed(arrive, weibull(2, 2))", "not a distribution for delays"),
        ("delayed(arrive, [0.5, 0.2])", "add up to 0.7"),
        ("delayed(arrive, [1.5, -0.5])", "below 0"),
        ("delayed(arrive, [t, 1])", "cannot change over time"),
    ],
)
def test_a_mistake_is_shown_on_its_line(tmp_path, derived, cause):
    path = tmp_path / "study.toml"
    path.write_text(f'[initial]\nA = 1\n[flows]\narrive = "-> A: 1"\n[derived]\nx = "{derived}"\n')
    with pytest.raises(KermackError, match=f"(?s)line 6.*{cause}"):
        kermack.load(path).simulate(days=1)


def test_a_prior_that_allows_too_small_an_sd_gets_a_warning():
    study = cohort("stay(10, s)", parameters={"s": "uniform(0, 5)"})
    assert "keeps away from 0" in study._specification.model.warnings[0]


def test_a_measure_may_lengthen_a_stay_and_cut_what_is_delayed():
    def study(mean, risk, **sections):
        flows = {"recovery": "I -> R: stay(mean, 2)"}
        derived = {"seen": "delayed(risk * infection, mean, 2)"}
        parameters = {"mean": mean, "risk": risk}
        return epidemic(flows=flows, parameters=parameters, derived=derived, **sections)

    measures = {"change": {"multiply": {"mean": 1.9, "risk": 0.5}}}
    measured = study(4, 0.1, measures=measures, scenarios={"totals": ["seen"]})
    series = measured.scenarios(horizon=30, aftermath=0).series
    found = series.query("scenario == 'change' and variable == 'seen'")["mean"].to_numpy()
    expected = course(study(7.6, 0.05), "seen", days=30)
    assert found[-25:] == pytest.approx(expected[-25:], rel=1e-3, abs=0.01)


def test_the_filter_carries_a_delay_from_row_to_row():
    # Poisson arrivals stay Poisson, and independent from day to day, whatever their delays.
    means = 2 * np.diff([quad(gamma(4, 3).cdf, 0, day)[0] for day in range(9)])
    seen = [0, 1, 0, 2] * 2
    study = kermack.Study(
        initial={"A": 10},
        flows={"arrive": "-> A: 4"},
        observe={"y": "binomial(delayed(arrive, 4, 3), 0.5)"},
        data=pd.DataFrame({"day": np.arange(1, 9), "y": seen}),
    )
    found = study.likelihood(particles=4000, replicates=2, threads=1).log_likelihood
    assert found == pytest.approx(stats.poisson.logpmf(seen, means).sum(), abs=0.15)


@pytest.mark.parametrize("method", ["ode", "difference", "binomial", "gillespie"])
def test_a_table_of_delays_is_exact(method):
    study = kermack.Study(
        initial={"A": 300, "B": 0},
        flows={"move": "A -> B: 0.2"},
        parameters={"late": 0.3},
        derived={"seen": "delayed(2 * move, [0.1, 0, 0.9 - late, late])"},
    )
    draws = study.simulate(days=12, method=method, runs=1).draws
    moved, seen = (draws[key].to_numpy()[:, 0] for key in ("move", "seen"))
    assert seen == pytest.approx(2 * np.convolve(moved, [0.1, 0, 0.6, 0.3])[:13], abs=1e-5)


def test_a_table_counts_in_the_unit_of_time_and_delays_an_event():
    study = kermack.Study(
        time_unit="week",
        initial={"A": 100, "B": 0},
        flows={"back": "B -> A: 0"},
        events={"move": {"move": "A -> B", "share": 0.5, "at": 1}},
        derived={"seen": "delayed(move, [0.2, 0.8])"},
    )
    assert course(study, "seen", days=21, every=7) == pytest.approx([0, 10, 40, 0])


def test_ageing_and_events_reach_every_stage():
    study = kermack.Study(
        strata={"age": {"population": {"young": 1e6, "old": 1e6}}},
        initial={"E": "rest", "R": 0, "Q": 0},
        flows={"leave": "E -> R: stay(6.5, 4)", "ageing": "*[young] -> *[old]: 0.1"},
        events={"isolate": {"move": "E -> Q", "share": 0.5, "at": 3}},
    )
    for method, error in (("ode", 1e-3), ("difference", 0.02)):
        left = course(study, "E[young]", days=8, method=method)[-1]
        assert left == pytest.approx(1e6 * gamma(6.5, 4).sf(8) * 0.5 * np.exp(-0.8), rel=error)


def test_the_analysis_and_the_report_show_no_stages(tmp_path):
    study = epidemic(
        flows={"recovery": "I -> R: stay(6.5, 4)"}, derived={"x": "delayed(infection, 9, 4)"}
    )
    summary = study.analyze().summary
    assert summary["r0_routes"] == pytest.approx({"I": 0.5 * 6.5})
    assert summary["generation_time"] == pytest.approx((6.5 + 16 / 6.5) / 2)
    study.simulate(days=10).write(tmp_path)
    assert not re.search(r"(I|recovery|delay 1)#\d", (tmp_path / "report.html").read_text())

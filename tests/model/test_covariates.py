"""Covariates from files, weekday effects, periodic splines and steps at an estimated time."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, interpolate, stats

import kermack
from kermack.errors import KermackError
from kermack.fit import load_fit

STUDY = """{top}
[initial]
I = 0
[flows]
arrival = "-> I: x"
[parameters]
{parameters}
"""
TIMES, NORTH = [-2, 3, 4.5, 12], [10, 40, 100, 20]
FILE = "town,day,x\n" + "".join(
    f"{town},{time + 2000},{x * factor}\n"
    for town, factor in (("north", 1), ("south", 3))
    for time, x in zip(TIMES, NORTH, strict=True)
)
OF_NORTH = 'file = "x.csv", where = { town = "north" }, origin = 2000'


@pytest.fixture
def load(tmp_path):
    def load(parameters, top="", file=FILE):
        (tmp_path / "x.csv").write_text(file)
        (tmp_path / "study.toml").write_text(STUDY.format(top=top, parameters=parameters))
        return kermack.load(tmp_path / "study.toml")

    return load


def arrivals(study, days=14, variable="arrival", **settings):
    draws = study.simulate(days=days, **settings).draws[variable]
    return draws.mean("draw").to_numpy()[1:]


def by_day(rate, days=14):
    return [integrate.quad(rate, day, day + 1, points=[day + 0.5])[0] for day in range(days)]


def north(t):
    return np.interp(t, TIMES, NORTH)


@pytest.mark.parametrize(
    ("between", "rate"),
    [("linear", north), ("constant", lambda t: NORTH[np.searchsorted(TIMES, t, "right") - 1])],
)
def test_a_covariate_is_interpolated_or_held_and_keeps_its_last_value(load, between, rate):
    study = load(f'x = {{ {OF_NORTH}, between = "{between}" }}')
    assert arrivals(study) == pytest.approx(by_day(rate), rel=1e-6)


@pytest.mark.parametrize("method", ["binomial", "gillespie"])
def test_a_covariate_drives_random_runs(load, method):
    total = arrivals(load(f"x = {{ {OF_NORTH} }}"), method=method, runs=200, dt=0.05).sum()
    assert total == pytest.approx(sum(by_day(north)), rel=0.015)


def test_a_dated_covariate_passes_over_empty_cells(load):
    file = "date,x\n2024-03-01,0\n2024-03-06,NA\n2024-03-11,100\n"
    study = load('x = { file = "x.csv" }', "start = 2024-03-03", file)
    assert arrivals(study, 3) == pytest.approx([25, 35, 45])


def test_each_group_follows_its_own_rows(load):
    strata = "[strata.town]\npopulation = { north = 1, south = 1 }"
    study = load('x = { file = "x.csv", by = "town", origin = 2000 }', strata)
    assert arrivals(study, variable="arrival[south]") == pytest.approx(3 * np.array(by_day(north)))


def test_each_outbreak_follows_its_own_rows_and_the_saved_fit_needs_no_file(load, tmp_path):
    rows = [
        (town, day, factor * x)
        for town, factor in (("north", 2), ("south", 6))
        for day, x in enumerate(by_day(north, 8), 1)
    ]
    pd.DataFrame(rows, columns=["town", "day", "seen"]).to_csv(tmp_path / "seen.csv", index=False)
    rest = '[observe]\nseen = "normal(c * arrival, 0.01)"\n[data]\nfile = "seen.csv"\n'
    parameters = 'x = { file = "x.csv", origin = 2000 }\nc = "lognormal(1, 1)"\n'
    fit = load(f'{parameters}{rest}[fit]\nby = "town"').fit(method="mle", starts=2, draws=200)
    assert fit.parameters["estimate"]["c"] == pytest.approx(2, rel=1e-5)
    fit.forecast(4).write(tmp_path / "out", report=False)
    (tmp_path / "x.csv").unlink()
    ahead = load_fit(tmp_path / "out" / "fit.kermack").forecast(4).draws["arrival[south]"]
    assert ahead.mean("draw")[-4:].to_numpy() == pytest.approx(3 * np.array(by_day(north, 12)[8:]))


def test_weekdays_average_one_and_fall_on_their_dates(load):
    study = load("x = { weekdays = [1, 2, 3, 4, 5, 6, 7] }", "start = 2024-03-01")
    dates = pd.date_range("2024-03-02", periods=14)
    assert arrivals(study) == pytest.approx((dates.day_of_week.to_numpy() + 1) / 4)


def test_weekday_effects_are_the_ratios_of_the_days_means():
    dates = pd.date_range("2024-03-02", periods=28)
    counts = np.random.default_rng(0).poisson(np.where(dates.day_of_week > 4, 300, 1000))
    study = kermack.Study(
        initial={"I": 0},
        flows={"arrival": "-> I: rate"},
        parameters={"rate": "lognormal(500, 1)", "day": {"weekdays": "lognormal(1, 0.7)"}},
        observe={"seen": "poisson(day * arrival)"},
        data=pd.DataFrame({"date": dates, "seen": counts}),
    )
    found = study.fit(method="mle", starts=2, draws=200).parameters["estimate"]
    means = pd.Series(counts).groupby(dates.day_of_week).mean()
    assert found["rate"] == pytest.approx(counts.mean(), rel=1e-4)
    assert found["day[Sun/Mon]"] == pytest.approx(means[6] / means[0], rel=1e-3)


def test_a_filter_follows_covariates_and_weekdays():
    dates, seen = pd.date_range("2024-03-02", periods=8), [30, 41, 7, 17, 31, 44, 60, 80]
    study = kermack.Study(
        initial={"I": 0},
        flows={"arrival": "-> I: 1"},
        parameters={
            "x": {"series": {"2024-03-01": 20, "2024-03-11": 60}},
            "day": {"weekdays": [1, 2, 3, 4, 5, 6, 7]},
        },
        observe={"seen": "poisson(day * x)"},
        data=pd.DataFrame({"date": dates, "seen": seen}),
    )
    means = (20 + 4 * np.arange(1, 9)) * (dates.day_of_week.to_numpy() + 1) / 4
    found = study.likelihood(particles=16).summary["log_likelihood"]
    assert found == pytest.approx(stats.poisson.logpmf(seen, means).sum())


def test_a_periodic_spline_is_scipys(load):
    heights = [3, 9, 4, 1, 6]
    knots, coefficients = 2.0 * np.arange(-3, 9), np.take(heights, np.arange(-1, 7), mode="wrap")
    exact = interpolate.BSpline(knots, coefficients.astype(float), 3, extrapolate="periodic")
    study = load(f"x = {{ spline = {heights}, period = 10 }}")
    assert arrivals(study, 25) == pytest.approx(by_day(exact, 25), rel=1e-5)


def test_one_knot_can_be_set(load):
    study = load('x = { spline = "lognormal(1, 1)", knots = 4 }')
    parameters = study._specification.with_values({"x[2]": 5}).model.parameters
    assert list(parameters) == ["x[1]", "x[2]", "x[3]", "x[4]"]
    assert parameters["x[2]"].value == 5


def test_the_time_of_a_step_is_estimated():
    seen = by_day(lambda t: 100 if t < 6.5 else 30)
    study = kermack.Study(
        initial={"I": 0},
        flows={"arrival": "-> I: x"},
        parameters={
            "x": {"value": "lognormal(80, 1)", "steps": {"when": "lognormal(40, 1)"}},
            "when": "uniform(2, 12)",
        },
        observe={"seen": "poisson(arrival)"},
        data=pd.DataFrame({"day": range(1, 15), "seen": np.round(seen)}),
    )
    fit = study.fit(method="mle", starts=4, draws=200)
    exact = {"x[before]": 100, "x[when]": 30, "when": 6.5}
    assert dict(fit.parameters["estimate"]) == pytest.approx(exact, rel=1e-3)
    best = stats.poisson.logpmf(np.round(seen), seen).sum()
    assert fit.summary["log_likelihood"] == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize(
    ("entry", "told"),
    [
        ('{ file = "x.csv" }', "two rows whose day is 1998"),
        ('{ file = "x.csv", column = "xx" }', "no column 'xx'"),
        ('{ file = "x.csv", where = { town = "nort" } }', "Did you mean 'north'"),
        ('{ file = "x.csv", by = "town" }', "values for several outbreaks"),
        ('{ file = "x.csv", betwen = "linear" }', "Did you mean 'between'"),
        ("{ weekdays = [1, 2] }", "Give seven"),
        ('{ weekdays = "normal(1, 1)" }', "cannot be negative"),
        ('{ weekdays = "lognormal(1, 1)" }', "time 0 has no date"),
        ("{ spline = [1, 2] }", "from 4 to 100"),
        ("{ spline = 1, period = 0 }", "period cannot be 0"),
        ('{ spline = 1, knots = "six" }', "'knots' cannot be"),
        ("{ value = 1, steps = { wen = 2 } }\nwhen = 3", "Did you mean 'when'"),
        ("{ value = 1, steps = { when = 2, 2020-01-01 = 3 } }\nwhen = 3", "a step at a date"),
    ],
)
def test_a_mistake_is_shown_on_its_line(load, entry, told):
    with pytest.raises(KermackError, match=told) as refusal:
        load(f"x = {entry}").simulate(days=2)
    assert refusal.value.place.line == 7

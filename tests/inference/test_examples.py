"""The examples against published results. Run with -s to see the figures."""

import runpy

import numpy as np
import pandas as pd
import pytest

import kermack

pytestmark = pytest.mark.slow


def example(root, name):
    return kermack.load(root / "examples" / f"{name}.toml")


def test_wuhan_gives_the_published_reproduction_numbers(root, shared_data):
    table = runpy.run_path(root / "examples/wuhan.py")["prepared"](shared_data / "wuhan")
    series = example(root, "wuhan").with_data(table.reset_index()).likelihood().series
    rt = series.query("variable == 'Rt'").set_index("time")[["q0.025", "q0.5", "q0.975"]]
    for day, published in {
        "2020-01-16": (1.15, 2.35, 4.77),
        "2020-01-31": (0.41, 1.05, 2.39),
    }.items():
        print(day, rt.loc[day].round(2).tolist())
        assert rt["q0.5"][day] == pytest.approx(published[1], abs=0.3)
        assert list(rt.loc[day]) == pytest.approx(published, rel=0.2)


def test_france_needs_far_fewer_simulations_than_rejection(root, shared_data):
    study = example(root, "france-abc").with_data(shared_data / "france/chiffres-cles.csv")
    fits = study.fit(), study.fit(method="abc", simulations=10**8)
    sequential, rejection = (fit.summary["diagnostics"] for fit in fits)
    print(fits[0], sequential, rejection, sep="\n")
    assert sequential["tolerance"] == rejection["tolerance"]
    assert rejection["simulations"] > 10 * sequential["simulations"]
    first, second = (fit.parameters for fit in fits)
    assert list(first.index) == ["beta", "incubation", "delay", "E0", "I0"]
    assert (
        abs(first["estimate"] - second["estimate"]) < 0.2 * (first["upper"] - first["lower"])
    ).all()


def test_saem_recovers_the_unseen_carriers(root):
    simulated = runpy.run_path(root / "examples/asymptomatic.py")
    truth = simulated["solved"](*simulated["OUTBREAKS"]["reference"])
    fit = example(root, "asymptomatic").fit()
    means = fit.forecast(0).series.pivot(index="time", columns="variable", values="mean")
    for key, authors in {"S": 0.024, "I": 0.012, "A": 0.082, "R": 0.021}.items():
        error = np.sqrt(np.mean(np.square(means[key] / truth[key] - 1)))
        print(key, f"{error:.3%}")
        assert error < authors
    rate, alpha, mu, gamma = fit.parameters["estimate"][["lambda", "alpha", "mu", "gamma"]]
    print(fit, rate * (alpha * mu + 1 - mu) / mu)
    assert [mu, gamma, rate * (alpha * mu + 1 - mu) / mu] == pytest.approx(
        [0.7, 0.07, 0.1657], rel=0.02
    )
    starts = fit.tables["iterations"].query("iteration == 0")
    assert np.median(abs(starts["gamma"] / 0.07 - 1)) > 1
    (found,) = fit.summary["diagnostics"]["identifiability"]
    assert found["sentence"].startswith("lambda and alpha are not separately identifiable")
    assert found["combinations"][0]["estimate"] == pytest.approx(0.1657, rel=0.02)


@pytest.mark.parametrize("method", ["mle", "mcmc", "saem"])
def test_three_outbreaks_tell_lambda_from_alpha(root, method):
    fit = example(root, "asymptomatic-three").fit(method=method)
    print(fit)
    assert fit.summary["diagnostics"]["identifiability"] == []
    assert list(fit.parameters["estimate"]) == pytest.approx([0.2, 0.4, 0.7, 0.07], rel=0.04)


def test_three_outbreaks_with_the_same_mix_do_not(root):
    solved = runpy.run_path(root / "examples/asymptomatic.py")["solved"]
    starts = {
        "reference": (7000, 3000, 0),
        "carriers": (700, 300, 0),
        "patients": (21_000, 9000, 9),
    }
    table = pd.concat(
        solved(*start)[["symptomatic", "recovery"]][1:].round().reset_index().assign(outbreak=key)
        for key, start in starts.items()
    ).set_axis(["day", "onsets", "recoveries", "outbreak"], axis=1)
    outbreaks = {key: dict(zip("IAR", start, strict=True)) for key, start in starts.items()}
    study = example(root, "asymptomatic-three").with_data(table.reset_index(drop=True))
    fit = study.fit(method="mcmc", outbreaks=outbreaks)
    assert fit.summary["diagnostics"]["identifiability"][0]["parameters"] == ["lambda", "alpha"]


def test_consett_reaches_the_published_maximum(root, shared_data):
    data = shared_data / "consett-measles/Measles_Consett_1948.csv"
    fit = example(root, "consett").with_data(data).fit()
    print(fit, fit.summary["log_likelihood"], fit.summary["diagnostics"])
    assert fit.summary["log_likelihood"] == pytest.approx(-104.35, abs=0.3)


def test_kikwit_shows_that_the_measures_ended_the_outbreak(root, shared_data):
    data = shared_data / "kikwit-ebola/ebola_kikwit_1995.csv"
    fit = example(root, "kikwit").with_data(data).fit()
    print(fit, fit.summary["r0"], fit.summary["rt"], fit.summary["diagnostics"])
    assert fit.summary["diagnostics"]["converged"]
    assert fit.summary["rt"] < 1 < fit.summary["r0"]

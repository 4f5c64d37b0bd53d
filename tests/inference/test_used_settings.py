"""The settings in summary.json are those that were used."""

import pandas as pd
import pytest

import kermack
from kermack.inference.mcmc import modes as mcmc


@pytest.fixture(scope="module")
def study():
    return kermack.Study(
        initial={"A": 200},
        flows={"leave": "A -> : rate"},
        parameters={"rate": "uniform(0.05, 0.4)"},
        observe={"left": "poisson(leave)"},
        data=pd.DataFrame({"day": range(1, 7), "left": [36, 30, 24, 20, 16, 13]}),
    )


def used(fit):
    return fit.summary["settings"]


def test_the_starts_are_those_that_were_searched(study, monkeypatch, tmp_path):
    searched, maximise = [], mcmc.maximise
    monkeypatch.setattr(
        mcmc, "maximise", lambda f, x, *more: searched.append(x) or maximise(f, x, *more)
    )
    fit = study.fit(draws=100, effort=0.2)
    found = used(fit)
    assert found["starts"] == searched[0].shape[1] == 16
    assert (found["chains"], found["draws"]) == (8, fit._estimate.points[0].size)
    assert {found[key] for key in ("dt", "runs", "particles", "distance", "tolerance")} == {None}
    fit.save(tmp_path / "fit.kermack")
    assert used(kermack.load_fit(tmp_path / "fit.kermack")) == found


def test_abc_gives_the_tolerances_that_it_chose(study):
    fit = study.fit(method="abc-smc", particles=50, simulations=2000)
    found = used(fit)
    assert found["tolerance"] == list(fit.tables["generations"]["tolerance"])
    assert (found["particles"], found["starts"], found["dt"]) == (50, None, 1)
    assert 0 < found["simulations"] <= 2000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("mle", {"starts": 32, "chains": None, "particles": None}),
        ("pmcmc", {"starts": None, "chains": 16, "iterations": None}),
        ("if2", {"starts": 8, "chains": 16, "particles": 500, "iterations": 6}),
        ("saem", {"starts": 8, "iterations": 10}),
    ],
)
def test_each_method_gives_its_own_defaults(study, method, expected):
    found = used(study.fit(method=method, effort=0.1))
    assert {key: found[key] for key in expected} == expected


def test_other_commands_give_what_they_used(study):
    assert study.simulate(days=2).summary["settings"]["dt"] is None
    stepped = study.simulate(days=2, method="binomial").summary["settings"]
    assert (stepped["dt"], stepped["tolerance"], stepped["runs"]) == (1, None, 1000)
    assert kermack.load("sir").analyze(samples=70).summary["settings"]["samples"] == 128


@pytest.mark.slow
def test_saem_warns_of_a_jump_that_it_cannot_stop_at():
    study = kermack.Study(
        initial={"A": 200},
        flows={"leave": "A -> : 0.1 + 0.1 * (t > change)"},
        parameters={"change": "uniform(1, 5)"},
        observe={"left": "poisson(leave)"},
        data=pd.DataFrame({"day": range(1, 7), "left": [19, 17, 16, 27, 22, 18]}),
    )
    assert any("moves the jump" in text for text in study.fit(method="saem", effort=0.1).warnings)

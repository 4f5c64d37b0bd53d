import numpy as np
from pytest import approx

import kermack
from kermack.model.delays.limits import stage_warnings
from kermack.model.space import ParameterSpace


def test_draws_narrower_than_the_stages_allow_are_named():
    study = kermack.Study(
        initial={"A": 100, "B": 0},
        flows={"go": "A -> B: stay(6, spread)"},
        parameters={"spread": "lognormal(3, 0.1)"},
    )
    space = ParameterSpace(*study._specification.runnable(), 10.0)
    assert stage_warnings(space, np.full((1, 50), 2.9)) == []
    (warning,) = stage_warnings(space, np.linspace(1, 3, 50)[None])
    assert "cannot be trusted" in warning


def test_an_equilibrium_adds_up_the_stages_of_a_stay():
    study = kermack.Study(
        initial={"S": 990, "I": 10},
        flows={"infection": "S -> I: 0.5 * I / N", "recovery": "I -> S: stay(4, 2)"},
    )
    endemic = study.analyze().summary["equilibria"][-1]
    assert endemic["state"] == approx({"S": 500, "I": 500})

"""Each operation of the kernel against NumPy and SciPy, and the ceilings that thinning needs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kermack.engine.dynamics import Dynamics
from kermack.engine.schedule import Recording
from kermack.engine.simulator import Simulator
from kermack.model.formulas.bounds import bounds
from kermack.model.formulas.expressions import NOISE, OPERATIONS, apply, evaluate, name, number
from kermack.model.formulas.parser import parse
from kermack.model.space import ParameterSpace

UNARY = ["abs", "floor", "sqrt", "exp", "expm1", "log", "log1p", "lgamma", "sin", "cos"]
EDGES = [0, 1, -1, 2, 0.5, 16, 1e-320, 1e-300, 1e300, 709.5, -720, np.inf, -np.inf, np.nan]


@pytest.mark.parametrize("operation", sorted(OPERATIONS.keys() - {NOISE}))
def test_an_operation_gives_what_numpy_does(model, operation):
    study = model({"A": 1}, "leave = A -> : 0", parameters={"x": 1, "y": 1, "z": 1})
    count = 1 if operation in UNARY else 3 if operation == "ifelse" else 2
    formula = apply(operation, *map(name, "xyz"[:count]))
    generator = np.random.default_rng(0)
    wide = generator.choice([-1, 1], (3, 3000)) * 10 ** generator.uniform(-18, 18, (3, 3000))
    edges = np.reshape(np.meshgrid(EDGES, EDGES, [3]), (3, -1))
    inputs = np.hstack([wide, generator.uniform(-30, 30, (3, 3000)), edges])

    space = ParameterSpace(*study._specification.runnable(), 1.0)
    simulator = Simulator(space, Dynamics("difference"), Recording(np.ones(1), (formula,)))
    found = simulator.run(inputs).checked()[0, 0]

    with np.errstate(all="ignore"):
        exact = OPERATIONS[operation](*inputs[:count])
    # The kernel's exp overflows and underflows a little early, and lgamma is for counts.
    ordinary = ~((np.abs(inputs[0]) > 708) & (np.abs(inputs[0]) < 746))
    if operation == "lgamma":
        ordinary &= ~np.isin(inputs[0], [np.inf, 1e-320])
    slack = 3e-14 if operation == "lgamma" else 0
    np.testing.assert_allclose(found[ordinary], exact[ordinary], rtol=4e-15, atol=slack)


def _wider(parts):
    functions = st.sampled_from(["exp", "log", "sqrt", "abs", "floor", "round", "sin", "cos", "-"])
    signs = st.sampled_from(["+", "-", "*", "/", "^", "<", ">=", "==", "!="])
    return st.one_of(
        st.builds("{}({})".format, functions, parts),
        st.builds("(({}) {} ({}))".format, parts, signs, parts),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), parts, parts),
        st.builds("ifelse({}, {}, {})".format, parts, parts, parts),
    )


LEAVES = st.sampled_from(["t", "(t - 2)", "(t / 3)", "0.5", "2", "3", "4", "-1", "-2"])


@settings(max_examples=500)
@given(st.recursive(LEAVES, _wider, max_leaves=5), st.integers(0, 23), st.integers(1, 4))
def test_no_value_in_a_span_is_above_its_ceiling(text, quarter, quarters):
    formula, start, end = parse(text), quarter / 4 + 0.01, (quarter + quarters) / 4 + 0.01
    values = evaluate(formula, {"t": np.linspace(start, end, 200)})
    ceiling = evaluate(bounds(formula, number(start), number(end))[1], {})
    # A ceiling that is not a number stops the run with an error, as does such a rate.
    if np.isfinite(values).all() and not np.isnan(ceiling):
        assert values.max() <= ceiling + 1e-9 * (1 + abs(values.max()))


def test_a_ceiling_is_close_and_a_steady_rate_is_its_own():
    seasonal, steady = parse("2 * (1 + 0.5 * cos(t / 58))"), parse("beta * I")
    ceiling = evaluate(bounds(seasonal, number(100), number(101))[1], {})
    assert ceiling == pytest.approx(evaluate(seasonal, {"t": 100}), rel=1e-3)
    assert bounds(steady, number(0), number(1))[1] is steady


def test_a_square_is_never_below_zero():
    pulse = parse("exp(-50 * (t - 2.5) ^ 2)")
    assert evaluate(bounds(pulse, number(2), number(3))[1], {}) == 1

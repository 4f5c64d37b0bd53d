"""The two back ends against each other, and derivatives against differences and closed forms."""

import copy
import math
from functools import cache

import llvmlite.binding as llvm
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import special

import kermack
from kermack.engine.compiler import executable, native
from kermack.engine.compiler.llvm import function_text, is_supported, preamble
from kermack.engine.dynamics import Dynamics
from kermack.engine.formulas import CompiledFormulas
from kermack.engine.kernels.layout import DerivativeMode, Op
from kermack.engine.schedule import Recording
from kermack.engine.simulator import Simulator
from kermack.errors import KermackError
from kermack.inference.problem.compiled import CompiledDensity, input_formulas
from kermack.model.formulas.expressions import NOISE, OPERATIONS, Expression, apply, name
from kermack.model.formulas.parser import parse
from kermack.model.priors import Prior
from kermack.model.space import ParameterSpace

ARITY = dict.fromkeys(("add", "subtract", "multiply", "divide", "per", "power", "min", "max"), 2)
ARITY |= {"less": 2, "at_most": 2, "equal": 2, "ifelse": 3}
TIMES = np.array([0.0, 2.5, 4, 9])


class Case:
    """A model whose output is `formula` summed over TIMES, differentiated in every way."""

    def __init__(self, study, formula, method="ode", dt=0.5):
        self.space = space = ParameterSpace(*study._specification.runnable(), TIMES[-1])
        dynamics = Dynamics(method, dt, tolerance=1e-10)
        sums = {"sum": name("sum") + parse(formula)}
        self.parts = space, dynamics, Recording(TIMES, (name("sum"),), {}, sums, last_only=True)
        self.varied = np.flatnonzero(np.isnan(space.fixed_inputs)).tolist()

    def values(self, points):
        return Simulator(*self.parts).run(self.space.inputs(points)).checked()[0, 0]

    def differences(self, point, step=1e-5):
        shifts = step * np.eye(len(point))
        ahead, behind = np.split(self.values(point[:, None] + np.hstack([shifts, -shifts])), 2)
        return (ahead - behind) / (2 * step)

    def reverse(self, point):
        model = Simulator(*self.parts, mode=DerivativeMode.REVERSE, varied=self.varied)
        density = CompiledDensity(None, input_formulas(self.space, False), model, 1)
        return density.value_and_gradient(point[:, None])[1][:, 0] - self.of_walks(point)

    def of_walks(self, point):
        return input_formulas(self.space, False).jacobian(point)[-1]

    def forward(self, point):
        directions = input_formulas(self.space, False).jacobian(point)[:-1]
        inputs = np.broadcast_to(self.space.inputs(point[:, None]), directions.shape)
        model = Simulator(*self.parts, mode=DerivativeMode.FORWARD, varied=self.varied)
        return model.run(np.vstack([inputs, directions])).checked()[0, 1]


def _wider(parts):
    forms = ["({} + {})", "({} * {})", "({} / (1 + {}))", "min({}, {})", "max({}, {})"]
    forms += ["(1 + {}) ^ min({}, 2)", "abs({} - 1.3 * {})"]
    single = ["exp(-{})", "log(2 + {})", "sqrt(0.1 + {})", "(1.5 + sin({}))", "(1.5 + cos({}))"]
    return st.one_of(
        st.builds(str.format, st.sampled_from(forms), parts, parts),
        st.builds(str.format, st.sampled_from(single), parts),
    )


NAMES = st.sampled_from(["a", "b", "c", "d", "(A / N)", "(B / N)", "(t / 9.1)", "0.37"])
RATES = st.recursive(NAMES, _wider, max_leaves=4)
ARROWS = st.sampled_from(["A -> B", "B -> C", "C -> A", "A -> C", "B -> ", "-> A"])
PARAMETERS = {
    "a": "gamma(2, 4)",
    "b": {"value": "lognormal(0.4, 0.3)", "drift": "halfnormal(0.1)", "every": 3},
    "c": {"value": "uniform(0.1, 0.9)", "steps": {"3.3": "beta(2, 3)"}},
    "d": {"value": "beta(4, 4)", "drift": 0.1, "every": 4, "scale": "logit", "between": "constant"},
}


@st.composite
def studies(draw):
    flows = draw(st.lists(st.tuples(ARROWS, RATES), min_size=1, max_size=4))
    return kermack.Study(
        population=200,
        initial={"A": "rest", "B": "40 * a", "C": 5},
        flows={f"f{i}": f"{arrow}: 0.2 * {rate}" for i, (arrow, rate) in enumerate(flows)},
        parameters=PARAMETERS,
    )


@settings(max_examples=12, deadline=None)
@given(studies(), st.sampled_from(["ode", "difference"]), st.integers(0, 1000))
def test_both_modes_agree_with_differences_on_random_models(study, method, seed):
    case = Case(study, "log(1 + f0) * c + A * B / 900 + C / 9", method)
    point = 0.4 * np.random.default_rng(seed).standard_normal(case.space.size)
    reverse = case.reverse(point)
    assert reverse == approx(case.differences(point), rel=1e-4, abs=1e-5)
    assert reverse == approx(case.forward(point), rel=1e-6, abs=1e-7)


@settings(max_examples=20, deadline=None)
@given(studies(), st.sampled_from(["ode", "difference", "binomial", "gillespie"]))
def test_both_back_ends_give_the_same_bits_on_random_models(study, method):
    case = Case(study, "log(1 + f0) * c + A * B / 900", method)
    points = np.random.default_rng(0).standard_normal((case.space.size, 32))
    inputs, simulator = case.space.inputs(case.space.from_normal(points)), Simulator(*case.parts)
    interpreted = simulator.run(inputs).values
    assert Op.NATIVE in simulator._executable.for_work(32).instructions[:, 0]
    np.testing.assert_array_equal(simulator.run(inputs).values, interpreted)


def test_a_model_too_large_to_compile_has_the_same_gradient(monkeypatch):
    flows = {"f0": "A -> B: b * B / N * c", "f1": "B -> : a * d"}
    study = kermack.Study(initial={"A": 90, "B": 10}, flows=flows, parameters=PARAMETERS)
    case = Case(study, "log(1 + f0) + B")
    point = np.linspace(-0.3, 0.2, case.space.size)
    compiled = case.reverse(point)
    monkeypatch.setattr(executable, "MOST_COMPILED", 0)
    np.testing.assert_array_equal(case.reverse(point), compiled)


def test_every_operation_has_the_same_bits_in_machine_code(model):
    study = model({"A": 1}, "leave = A -> : 0", parameters={"x": 1, "y": 1, "z": 1})
    formulas = [
        Expression(key, tuple(map(name, "xyz"[: ARITY.get(key, 1)])))
        for key in [*sorted(OPERATIONS.keys() - {NOISE}), "digamma"]
    ]
    generator = np.random.default_rng(0)
    edges = np.reshape(np.meshgrid(*[[0, 1, -1, np.inf, -np.inf, np.nan]] * 3), (3, -1))
    sizes = generator.choice([-1, 1], (3, 1000)) * 10 ** generator.uniform(-4, 4, (3, 1000))
    inputs = np.hstack([sizes, edges])
    space = ParameterSpace(*study._specification.runnable(), 1.0)
    simulator = Simulator(space, Dynamics("difference"), Recording(np.ones(1), tuple(formulas)))
    interpreted = simulator.run(inputs).checked()
    simulator._executable.for_work(256)
    np.testing.assert_array_equal(simulator.run(inputs).checked(), interpreted)
    positive = np.flatnonzero(sizes[0] > 0)
    assert interpreted[0, -1, positive] == approx(special.digamma(sizes[0, positive]), abs=1e-11)


@pytest.mark.parametrize("point", [[0.7, 1.9, 0.4], [9.3, 0.6, 2.2]])
def test_every_operation_has_its_derivative(point):
    keys = sorted(OPERATIONS.keys() - {NOISE})
    compiled = CompiledFormulas(3, lambda x, _: [apply(k, *x[: ARITY.get(k, 1)]) for k in keys])
    around = np.array(point)[:, None, None] + 1e-6 * np.eye(3)[:, :, None] * [1, -1]
    for key, found in zip(keys, compiled.jacobian(np.array(point)), strict=True):
        ahead, behind = OPERATIONS[key](*around[: ARITY.get(key, 1)]).T
        assert found == approx((ahead - behind) / 2e-6, rel=1e-6, abs=1e-8), key


def test_a_branch_that_is_not_taken_cannot_spoil_a_gradient():
    formula = lambda x, _: [apply("ifelse", apply("less", 0, x[0]), apply("log", x[0]), 2 * x[0])]  # noqa: E731
    assert CompiledFormulas(1, formula).jacobian(np.zeros(1)) == [[2]]


@pytest.mark.parametrize(
    "prior",
    [
        Prior("uniform", (1, 3)),
        Prior("loguniform", (1e-4, 1e3)),
        Prior("halfnormal", (2,)),
        Prior("exponential", (30,)),
        Prior("gamma", (1 / 6, 1)),
        Prior("beta", (4, 96)),
        Prior("normal", (0.4, 0.5), low=0),
        Prior("lognormal", (2, 3)),
    ],
    ids=str,
)
def test_a_prior_keeps_its_quantiles_and_their_slopes(prior):
    z = np.array([-3.1, -0.9, 0, 0.3, 2.2, 3.5, 11])
    # The derivative of the product in z[7] is the quantile itself.
    compiled = CompiledFormulas(8, lambda x, value: [x[7] * value(prior, i) for i in range(7)])
    found = compiled.jacobian(np.append(z, 1))
    assert found[:, 7] == approx(prior.value(z), rel=1e-7)
    slopes = (prior.value(z + 1e-4) - prior.value(z - 1e-4)) / 2e-4
    assert np.diag(found) == approx(slopes, rel=1e-4, abs=1e-12)


SWITCHES = {
    "an estimated time": "0.3 * ifelse(t > x, 0.2, 1)",
    "both sides of one": "0.3 * (t <= x) + 0.06 * (t > x)",
    "a window": "0.1 + 0.2 * (t > x) * (t < x + y)",
    "a repeating window": "0.1 + 0.2 * (t / x - floor(t / x) < 0.4)",
    "a threshold": "ifelse(B > 10 * x, 0.05, 0.1 * y)",
    "a source that runs dry": "total(5 * x * y)",
}


@pytest.mark.parametrize("method", ["ode", "difference"])
@pytest.mark.parametrize("rate", SWITCHES.values(), ids=SWITCHES)
def test_the_time_of_a_jump_has_its_derivative(model, rate, method):
    priors = {"x": "normal(3.2, 0.5)", "y": "normal(2.1, 0.5)"}
    study = model({"A": 100, "B": 0}, f"go = A -> B: {rate}", "on = B -> : 0.02", parameters=priors)
    case, point = Case(study, "B + go / 3", method), np.array([0.13, -0.21])
    # A wide step, since each run has an error of its own where the solver crosses a jump.
    expected = case.differences(point, 3e-3)
    assert case.reverse(point) == approx(expected, rel=1e-4, abs=1e-6)
    assert case.forward(point) == approx(expected, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("method", ["ode", "difference"])
def test_events_and_ageing_have_their_derivatives(method):
    study = kermack.Study(
        strata={"age": {"population": {"x": 40, "y": 60}, "contacts": [[3, 1], [1, 2]]}},
        initial={"A": "rest", "B": {"x": 10}, "C": 0},
        flows={"go": "A -> B: b * B / N * noise(a)", "ageing": "*[x] -> *[y]: a / 4"},
        events={
            "share": {"move": "A -> C", "share": "c", "at": [0, 3.3]},
            "count": {"move": "B ->", "count": "5 * d", "at": 1, "every": 3},
            "reset": {"set": {"C": "a * B"}, "at": 6},
        },
        parameters=PARAMETERS,
    )
    case = Case(study, "B[y] + C[x] + share[x] / 3 + count[y]", method)
    point = np.linspace(-0.3, 0.2, case.space.size)
    expected = case.differences(point)
    assert case.reverse(point) == approx(expected, rel=1e-5, abs=1e-6)
    assert case.forward(point) == approx(expected, rel=1e-5, abs=1e-6)


def test_the_gradient_of_a_decay_that_stops_is_the_closed_form(model):
    priors = {"x": "normal(5, 1)", "y": "normal(0.2, 1)"}
    study = model({"A": 100}, "go = A -> : y * (t < x)", parameters=priors)
    left = 100 * math.exp(-1)
    assert Case(study, "A * (t == 9)").reverse(np.zeros(2)) == approx([-0.2 * left, -5 * left])


def test_a_run_that_fails_in_machine_code_has_the_interpreters_error(model):
    study = model({"A": 100}, "go = A -> : x - t / 10", parameters={"x": "normal(0.5, 1)"})
    case = Case(study, "A")
    inputs, simulator = np.array([[2.0, 0.5, 3]]), Simulator(*case.parts)
    errors = []
    for _ in range(2):
        batch = simulator.run(inputs)
        assert batch.failed.tolist() == [False, True, False]
        with pytest.raises(KermackError, match="'go'") as raised:
            batch.checked()
        errors.append(str(raised.value))
        simulator._executable.for_work(16)
    assert errors[0] == errors[1]
    assert case.reverse(np.zeros(1)) == [0]


def test_code_for_a_processor_without_vectors_gives_the_same_gradient(monkeypatch):
    flows = {"f0": "A -> B: b * B / N * c * floor(1 + t / 4)", "f1": "B -> : a ^ d"}
    study = kermack.Study(initial={"A": 90, "B": 10}, flows=flows, parameters=PARAMETERS)
    case = Case(study, "log(1 + f0) + B")
    point = np.linspace(-0.3, 0.2, case.space.size)
    usual = case.reverse(point)
    monkeypatch.setattr(native, "_processor", lambda: ("generic", ""))
    monkeypatch.setattr(native, "_compiled", cache(native._compiled.__wrapped__))
    assert case.reverse(point) == approx(usual, rel=1e-9)


def test_the_same_text_compiles_for_arm():
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        target = llvm.Target.from_triple("aarch64-unknown-linux-gnu")
    except RuntimeError:
        pytest.skip("this build of llvmlite has no ARM target")
    ops = [op for op in Op if is_supported(op)]
    rows = [[op, 9 + i, 4, 5, 6] for i, op in enumerate(ops)]
    text = preamble(ops, 4) + function_text(0, rows, range(len(rows)), 4, 4)
    assert "fmla" in target.create_target_machine().emit_assembly(llvm.parse_assembly(text))


def test_a_compiled_simulator_can_be_sent_to_a_worker(model):
    study = model({"A": 100}, "go = A -> : x", parameters={"x": "uniform(0, 1)"})
    simulator, inputs = Simulator(*Case(study, "A").parts), np.array([[0.2, 0.5]])
    simulator._executable.for_work(16)
    # This copies by the protocol that Dask sends by.
    sent = copy.deepcopy(simulator)
    assert Op.NATIVE not in sent._executable.for_work(16, 0).instructions[:, 0]
    np.testing.assert_array_equal(sent.run(inputs).checked(), simulator.run(inputs).checked())

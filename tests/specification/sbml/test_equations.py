"""Imported models against closed forms, and against SciPy on the file's own equations."""

import math
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import kermack

T = np.arange(11.0)
SIR = {"S": 990, "I": 10, "R": 0}
RATES = {"beta": 0.5, "gamma": 0.2}


def content(file):
    return tomllib.loads(file.read_text("utf-8"))


def check(file, values=None, **expected):
    study = kermack.load(file).with_values(**values or {})
    series = study.simulate(days=10, threads=1).series
    for key, path in expected.items():
        found = series.loc[series["variable"] == key, "mean"].to_numpy()
        assert found == pytest.approx(path + 0 * T, rel=2e-6, abs=1e-7), key


def test_mass_action_becomes_a_rate_per_person_with_its_r0(imported):
    reactions = ["S + I -> 2 I: town * force(beta, I, N) * S", "I -> R: gamma * I"]
    functions = {"force": "lambda(I, beta, S, I * beta / S)"}
    file = imported(SIR, reactions, RATES | {"N": 1000}, functions=functions)
    assert content(file)["flows"] == {"S_to_I": "S -> I: beta * I / N", "I_to_R": "I -> R: gamma"}
    study = kermack.load(file)
    assert study.simulate(days=1).summary["r0"] == pytest.approx(2.5)
    runs = study.simulate(method="gillespie", runs=5, days=20, threads=1).draws
    assert ((runs["S"] + runs["I"] + runs["R"]) == 1000).all()


@pytest.mark.parametrize("as_species", [True, False])
def test_rate_rules_are_joined_into_flows(imported, as_species):
    states = {"S": 990, "I": 10, "R": 0, "D": 0}
    rules = {
        "S'": "-beta * S * I / 1000",
        "I'": "I * S * beta / 1000 - (gamma + mu) * I",
        "R'": "(1 - p) * gamma * I",
        "D'": "p * gamma * I",
    }
    parameters = RATES | {"mu": 0.05, "p": 0.1} | ({} if as_species else states)
    file = imported(states if as_species else {}, (), parameters, rules)
    arrows = {flow.split(":")[0] for flow in content(file)["flows"].values()}
    assert arrows == {"S -> I", "I -> R", "I -> D", "I -> "}
    assert kermack.load(file).simulate(days=1).summary["r0"] == pytest.approx(2)


@pytest.mark.parametrize("key", ["N", "pi", "day", "year", "E", "lambda", "exp", "total", "rest"])
def test_awkward_ids(imported, key):
    def name_it(model, _):
        # libSBML's parser would take some of these for its own words.
        for element in model.getListOfAllElements():
            element.renameSIdRefs("x", key)
        model.getElementBySId("x").setId(key)

    file = imported({"x": 8, "B": 0}, ["x -> B: x * exp(k) / pi"], {"k": 0}, change=name_it)
    check(file, **{key: 8 * np.exp(-T / math.pi)})
    file = imported({"A": 0}, ["A -> : x * A"], {"x": 0.3}, starts={"A": "x"}, change=name_it)
    check(file, A=0.3 * np.exp(-0.3 * T))


def test_n_and_t_of_the_file_are_not_those_of_a_study(imported):
    species, rules = {"A": 8, "N": 0}, {"N": "2 * A"}
    check(imported(species, ["A -> : t * N"], {"t": 0.1}, rules), N=16 * np.exp(-0.2 * T))
    check(imported({"A": 0, "N": 3}, ["-> A: N * time"]), A=1.5 * T**2, N=3)
    check(imported({"A": 0, "N": 3}, ["-> A: N"]), {"N": 5}, A=5 * T)
    check(imported({"t": 1}, ["t -> : t * time / 10"]), t_=np.exp(-(T**2) / 20))


def test_sizes_amounts_boundaries_and_conversion_factors(imported):
    species = {
        "A": {"InitialAmount": 12},
        "B": {"InitialConcentration": 1, "Compartment": "small", "ConversionFactor": "c"},
        "C": {"InitialConcentration": 2, "HasOnlySubstanceUnits": True},
        "X": {"InitialConcentration": 0.1, "BoundaryCondition": True},
    }

    def local(model, fill):
        fill(model.getReaction(0).getKineticLaw().createLocalParameter(), Id="c", Value=2)

    reactions, sizes = ["2 A + X -> B + 0.5 C: c * X * A"], {"large": 4, "small": 0.5}
    file = imported(species, reactions, {"c": 3}, sizes=sizes, change=local)
    turns = 6 * (1 - np.exp(-0.1 * T))
    check(file, A=3 - turns / 2, B=1 + 6 * turns, C=8 + turns / 2, X=0.1)


def test_a_growing_compartment_dilutes(imported):
    file = imported({"A": 6}, ["A -> : 0.1 * A * V"], sizes={"V": 2}, rules={"V'": "1"})
    check(file, A=12 * np.exp(-0.1 * T) / (2 + T))


def test_laws_that_change_sign(imported):
    file = imported({"A": 0, "B": 9}, ["A -> B: 0.2 * A - 0.1 * B"])
    assert list(content(file)["flows"].values()) == ["A -> B: 0.2", "B -> A: 0.1"]
    check(file, A=3 * (1 - np.exp(-0.3 * T)))
    check(imported({"A": 30}, ["-> A: A * (1 - A / 10)"]), A=10 / (1 - 2 / 3 * np.exp(-T)))
    check(imported({"A": 1}, ["-> A: A * cos(time)"]), A=np.exp(np.sin(T)))


def test_what_goes_below_zero_is_carried(imported):
    check(imported({"A": 5, "B": 0}, ["A -> B: 1"]), A=5 - T, B=T)
    file = imported({"A": 0}, ["-> A: x^2"], {"x": 1, "y": 0}, {"x'": "-y", "y'": "x"})
    check(file, x=np.cos(T), A=T / 2 + np.sin(2 * T) / 4)
    file = imported({"A": 5, "B": 0}, ["-> A: 2", "A -> B: 1"])
    assert content(file)["flows"]["A_to_B"] == "A -> B: total(1)"


def test_initial_assignments_use_values_at_time_zero(imported):
    rules, starts = {"whole": "A + B + time"}, {"k": "1 / whole", "B": "A * share"}
    parameters = {"k": 9, "whole": 9, "share": 0.25}
    file = imported({"A": 4, "B": 9}, ["A -> B: k * A"], parameters, rules, starts)
    check(file, A=4 * np.exp(-T / 5), whole=5 + T)
    check(file, {"share": 1}, A=4 * np.exp(-T / 8))


def test_mathml(imported):
    x = T / 20 + 0.2
    formulas = {
        "tan(x) + sec(x) - csc(x) * cot(x)": np.tan(x) + 1 / np.cos(x) - np.cos(x) / np.sin(x) ** 2,
        "sinh(x) + 2 * cosh(x) + tanh(-x)": np.sinh(x) + 2 * np.cosh(x) - np.tanh(x),
        "sech(x) - csch(x) / coth(x)": 1 / np.cosh(x) - np.tanh(x) / np.sinh(x),
        "arcsinh(x) + arccosh(1 + x) * arctanh(x)": np.arcsinh(x)
        + np.arccosh(1 + x) * np.arctanh(x),
        "arcsech(x) - arccsch(x) * arccoth(1 / x)": np.arccosh(1 / x)
        - np.arcsinh(1 / x) * np.arctanh(x),
        "log10(x) + log(2, x) * ln(x)": np.log10(x) + np.log2(x) * np.log(x),
        "root(3, x) - sqrt(x) * exponentiale": np.cbrt(x) - np.sqrt(x) * math.e,
        "(-2)^2 - (x^2)^3 + 2^(-x) - -(x^2)": 4 - x**6 + 2**-x + x**2,
        "1 / (x / (1 - (x - 3))) / (2 * x) / x^2": (4 - x) / x / (2 * x) / x**2,
        "ceil(time / 3) + floor(-time / 4) * abs(-x)": np.ceil(T / 3) + np.floor(-T / 4) * x,
        "piecewise(1, time < 2.5, 2, 1 < time < 6.5, 3)": np.select([T < 2.5, T < 6.5], [1, 2], 3),
        "xor(time > 2.5, time > 5.5, !(time > 0.5 || false))": 1.0
        * ((T > 2.5) ^ (T > 5.5) ^ (T < 1)),
        "x * 1.5e-3 * 1e3": 1.5 * x,
    }
    rules = {f"f{i}": formula for i, formula in enumerate(formulas)} | {"x": "time / 20 + 0.2"}
    file = imported({"A": 1}, (), dict.fromkeys(rules, 0), rules)
    check(file, **{f"f{i}": path for i, path in enumerate(formulas.values())})


@pytest.mark.parametrize(
    ("trigger", "was_true", "after"),
    [
        ("time >= 4", True, T >= 4),
        ("time > 4", True, T > 4),
        ("time == 2 * start", True, T >= 4),
        ("start - time / 2 < 0.25", True, T > 3.5),
        ("time >= 0", True, 0),
        ("time >= 0", False, 1),
        ("time > 0", True, T > 0),
        ("time < 3", False, 1),
        ("(time >= 2 && time < 3) || (time >= 6 && time <= 7)", True, 1 * (T >= 2) + (T >= 6)),
        ("time >= 4 && start > 5", True, 0),
    ],
)
def test_an_event_fires_whenever_its_trigger_turns_true(imported, trigger, was_true, after):
    events = [(trigger, {"A": "A / 2", "B": "B + A / 2"}, {"was_true": was_true})]
    file = imported({"A": 8, "B": 0}, ["A -> : 0.1 * A"], {"start": 2}, events=events)
    check(file, A=8 * np.exp(-0.1 * T) * 0.5**after)


def test_events_on_parameters_are_steps_that_follow_their_times(imported):
    events = [("time > start + 3", {"k": "k * 4"}), ("time >= start", {"k": "k / 2"})]
    file = imported({"A": 0}, ["-> A: k"], {"k": 1, "start": 2}, events=events)
    assert "events" not in content(file)
    for start in (2, 3.5):
        check(
            file,
            {"start": start},
            A=T - np.maximum(T - start, 0) / 2 + 1.5 * np.maximum(T - start - 3, 0),
        )


@pytest.mark.parametrize(("at_trigger", "dose"), [(True, 1), (False, 5)])
def test_events_at_one_time_follow_their_priorities(imported, at_trigger, dose):
    events = [
        ("time >= 3", {"A": "A + k"}, {"Priority": 1, "at_trigger": at_trigger}),
        ("time >= 3", {"k": 5}, {"Priority": 2}),
        ("time >= 6", {"seen": "A"}),
    ]
    file = imported({"A": 0, "B": 0}, ["-> B: seen"], {"k": 1, "seen": 0}, events=events)
    check(file, A=dose * (T >= 3), B=dose * np.maximum(T - 6, 0))


_SIDE = st.dictionaries(st.sampled_from("ABCD"), st.sampled_from([1, 1, 2, 0.5]), max_size=2)
_REACTION = st.tuples(_SIDE, _SIDE, st.sampled_from([0.05, 0.2]), st.sampled_from([0, 0, 0.1]))


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.lists(_REACTION, min_size=1, max_size=5), st.sampled_from([1, 2.5]), st.booleans())
def test_random_networks_agree_with_scipy(imported, network, size, as_rules):
    starts = dict(zip("ABCD", (3.0, 1.0, 0.0, 0.5), strict=True))
    laws, arrows = [], []
    for left, right, on, back in network:
        terms = [" * ".join([str(k), *side]) for k, side in ((on, left), (back, right))]
        laws.append(f"({' - '.join(terms)}) / (1 + A^2 + B^2 + C^2 + D^2)")
        arrows.append(
            " -> ".join(" + ".join(f"{n} {k}" for k, n in x.items()) for x in (left, right))
        )
    net = np.array([[r.get(k, 0) - x.get(k, 0) for x, r, _, _ in network] for k in starts]) / size

    def slopes(_, state):
        of = dict(zip(starts, state, strict=True)).get
        rates = [a * math.prod(map(of, x)) - b * math.prod(map(of, y)) for x, y, a, b in network]
        return net @ rates / (1 + state @ state)

    if as_rules:
        sums = (" + ".join(f"{n} * {law}" for n, law in zip(row, laws, strict=True)) for row in net)
        file = imported(starts, rules={f"{k}'": x for k, x in zip(starts, sums, strict=True)})
    else:
        reactions = [f"{arrow}: {law}" for arrow, law in zip(arrows, laws, strict=True)]
        file = imported(starts, reactions, sizes={"V": size})
    exact = solve_ivp(slopes, (0, 10), [*starts.values()], "DOP853", T, rtol=1e-11, atol=1e-12)
    check(file, **dict(zip(starts, exact.y, strict=True)))


def test_events_that_coincide_do_not_share_a_parameter(imported):
    events = [("time >= start", {"a": 1}), ("time >= 2", {"b": 1})]
    file = imported(
        {"A": 0, "B": 0},
        ["-> A: a * start", "-> B: b"],
        {"a": 0, "b": 0, "start": 2},
        events=events,
    )
    check(file, {"start": 5}, B=np.maximum(T - 2, 0))
    assert "worked out from start" in file.read_text()


@pytest.mark.parametrize(("trigger", "after"), [("time >= 4", T >= 4), ("time > 4", T > 4)])
def test_a_species_shows_a_step_from_the_same_time_as_in_the_file(imported, trigger, after):
    file = imported({"A": 3, "B": 0}, (), {"k": 1}, {"B": "k * A"}, events=[(trigger, {"k": 2})])
    check(file, B=3 + 3 * after)


@pytest.mark.parametrize("level", [(1, 2), (2, 1), (3, 2)])
def test_other_levels(imported, level):
    def convert(model, _):
        model.getCompartment(0).setConstant(True)
        assert model.getSBMLDocument().setLevelAndVersion(*level, False)

    file = imported({"A": {"InitialAmount": 4}}, ["2 A -> : k * A"], {"k": 0.1}, change=convert)
    check(file, A=4 * np.exp(-0.2 * T))


def test_the_functions_of_level_3_version_2(imported):
    def add_rule(model, fill):
        assert model.getSBMLDocument().setLevelAndVersion(3, 2, False)
        formula = "rem(time - 5.5, 4) + 10 * quotient(time - 5.5, 2) + max(1, min(time, 7), 2)"
        fill(model.createAssignmentRule(), Variable="x", Math=formula)

    file = imported({"A": 1}, (), {"x": 0}, change=add_rule)
    check(file, x=np.fmod(T - 5.5, 4) + 10 * np.trunc((T - 5.5) / 2) + np.clip(T, 2, 7))

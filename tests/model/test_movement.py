"""Movement between groups, and other populations, against equations written by hand."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from kermack import KermackError, Study

AGE = {"population": {"young": 3000, "old": 7000}}
REGION = {"population": {"north": 0.4, "south": 0.6}}
CONTACTS = np.array([[8.0, 3.0], [1.0, 4.0]])
MIXING = {"contacts": CONTACTS.tolist(), "per_contact": True, "reciprocal": False}
SIR = {"infection": "S -> I: beta * I / N", "recovery": "I -> R: gamma"}


def sir(flows, strata=None, **sections):
    parameters = {"beta": 0.05, "gamma": 0.1} | sections.pop("parameters", {})
    return Study(
        strata=strata or {"age": AGE},
        initial=sections.pop("initial", {"S": "rest", "I": 100, "R": 0}),
        flows=SIR | flows,
        parameters=parameters,
        **sections,
    )


@pytest.mark.parametrize(("births", "people"), [(50, "N"), (200, "(S + I + R)")])
def test_contacts_follow_the_present_sizes_of_the_groups(births, people):
    flows = {
        "infection": f"S -> I: beta * I / {people}",
        "ageing": "*[young] -> *[old]: 0.03",
        "birth": f"-> S[young]: {births / 1e4} * N[all]",
        "death": "* -> : 0.005",
    }
    study = sir(flows, {"age": AGE | MIXING}, derived={"prevalence": "I[young] / N[young]"})
    found = study.simulate(days=60, every=20).draws.isel(draw=0)

    def change(_, state):
        s, i, _ = people = state.reshape(3, 2)
        infected = 0.05 * s * (CONTACTS @ (i / people.sum(axis=0)))
        net = np.array([-infected, infected - 0.1 * i, 0.1 * i]) - 0.005 * people
        net += 0.03 * people[:, :1] * [-1, 1]
        net[0, 0] += births
        return net.ravel()

    start = [2970, 6930, 30, 70, 0, 0]
    exact = solve_ivp(change, (0, 60), start, t_eval=[0, 20, 40, 60], rtol=1e-11, atol=1e-9).y
    keys = [f"{key}[{age}]" for key in "SIR" for age in AGE["population"]]
    np.testing.assert_allclose([found[key] for key in keys], exact, rtol=1e-6)
    young = 1e4 * exact[::2].sum(axis=0) / exact.sum(axis=0)
    np.testing.assert_allclose(found["prevalence"], exact[2] / young, rtol=1e-6)


@settings(max_examples=8)
@given(
    st.sampled_from(["binomial", "gillespie"]),
    st.sampled_from(
        ["*[young] -> *[old]", "*[age] -> *[next]", "I -> I[old]", "*[young] -> R[old]"]
    ),
    st.sampled_from(["*[north] -> *[south]: 0.02", "S[old,south] -> S[north]: total(20)"]),
)
def test_moving_conserves_people(method, ageing, migration):
    flows = {"recovery": "I -> R: erlang(gamma, 2)", "ageing": f"{ageing}: 0.05", "move": migration}
    study = sir(flows, {"age": AGE, "region": REGION})
    found = study.simulate(days=10, method=method, runs=4, seed=1).draws
    assert ((found["S"] + found["I"] + found["R"]) == 10_000).all()
    assert found["ageing"].sum() > 0 and found["move"].sum() > 0


def test_people_age_within_their_stage():
    flows = {"recovery": "I -> R: erlang(gamma, 3)", "ageing": "*[young] -> *[old]: 0.2"}
    initial = {"S": "rest", "I": {"young": 1000}, "R": 0}
    study = sir(flows, parameters={"beta": 0}, initial=initial)
    found = study.simulate(days=10, every=10).draws.isel(draw=0, time=-1)
    ill = 1000 * np.exp(-3) * (1 + 3 + 4.5)
    assert float(found["I[young]"]) == pytest.approx(ill * np.exp(-2), rel=1e-6)
    assert float(found["I[old]"]) == pytest.approx(ill * (1 - np.exp(-2)), rel=1e-6)


def test_next_moves_each_group_on_at_its_own_rate():
    strata = {"age": {"population": {"a": 100, "b": 0, "c": 0}}}
    rates = {"rate": {"a": 0.3, "b": 0.1, "c": 9}, "beta": 0}
    initial = {"S": "rest", "I": 0, "R": 0}
    flows = {"ageing": "*[age] -> *[next]: rate", "seen": "-> C: count(50%, ageing)"}
    study = sir(flows, strata, parameters=rates, initial=initial, counters={"C": 0})
    found = study.simulate(days=5, every=5).draws.isel(draw=0, time=-1)
    exact = expm(5 * np.array([[-0.3, 0, 0], [0.3, -0.1, 0], [0, 0.1, 0]]))[:, 0] * 100
    np.testing.assert_allclose([found[f"S[{age}]"] for age in "abc"], exact, rtol=1e-6)
    assert float(found["C"]) == pytest.approx(0.5 * (exact[1] + 2 * exact[2]), rel=1e-6)


@pytest.mark.parametrize(
    ("rate", "north"), [("10", 4), ("0.001 * N", 4), ("0.001 * N[all]", 4), ("f * S", 0.4 * 70)]
)
def test_births_into_one_age_come_from_all_ages_of_each_region(rate, north):
    parameters = {"f": {"young": 0, "old": 0.01}, "beta": 0}
    initial = {"S": "rest", "I": 0, "R": 0}
    flows = {"birth": f"-> S[young]: {rate}"}
    study = sir(flows, {"age": AGE, "region": REGION}, parameters=parameters, initial=initial)
    found = study.simulate(days=1).draws.isel(draw=0, time=-1)
    assert float(found["birth[north]"]) == pytest.approx(north, rel=1e-6)
    assert float(found["S[old]"]) == pytest.approx(7000)


def test_a_total_and_a_share_between_groups():
    flows = {
        "move": "*[north] -> *[south]: total(50)",
        "ageing": "S[young] -> S[old]: 0.01",
        "dose": "S[young] -> R[old]: share(30%, ageing)",
    }
    found = sir(flows, {"age": AGE, "region": REGION}).simulate(days=4, every=4).draws
    found = found.isel(draw=0, time=-1)
    assert float(sum(found[f"{key}[north]"] for key in "SIR")) == pytest.approx(3800, rel=1e-7)
    assert float(found["dose"] / found["ageing"]) == pytest.approx(3 / 7)


def test_a_share_of_one_part_of_ageing():
    flows = {
        "ageing": "*[age] -> *[next]: 0.1",
        "dose": "S[young,north] -> R[old]: share(30%, ageing)",
    }
    initial = {"S": "rest", "I": 0, "R": 0}
    study = sir(flows, {"age": AGE, "region": REGION}, initial=initial)
    found, aged = study.simulate(days=4).draws.isel(draw=0, time=-1), 3000 * -np.expm1(-0.4)
    assert float(found["S[young]"]) == pytest.approx(3000 - aged)
    assert float(found["R[old]"]) == pytest.approx(0.3 * 0.4 * aged)
    with pytest.raises(KermackError, match=r"no flow 'ageing_S\[old\]'"):
        sir(flows | {"dose": "S[old] -> R: share(30%, ageing)"})


def test_r0_and_the_equilibrium_with_ageing():
    mu, ageing, gamma = 0.001, 0.004, 0.1
    flows = {
        "ageing": f"*[young] -> *[old]: {ageing}",
        "birth": f"-> S[young]: {mu} * N",
        "death": f"* -> : {mu}",
    }
    found = sir(flows, {"age": AGE | MIXING}).analyze(samples=0).summary
    sizes = np.array([mu, ageing]) / (mu + ageing)
    stays = np.linalg.inv([[gamma + mu + ageing, 0], [-ageing, gamma + mu]])
    exact = np.abs(np.linalg.eigvals(0.05 * CONTACTS * sizes[:, None] / sizes @ stays)).max()
    assert found["r0"] == pytest.approx(exact, rel=1e-8)
    at_random = sir(flows, parameters={"beta": 0.3}).analyze(samples=0).summary
    (endemic,) = (x["state"] for x in at_random["equilibria"] if x["kind"] == "endemic")
    assert endemic["S[young]"] + endemic["S[old]"] == pytest.approx(1e4 * (gamma + mu) / 0.3)


def malaria(**sections):
    return Study(
        population=1000,
        populations={"M": {"size": "4 * N", "compartments": ["Sm", "Im"]}},
        initial={"S": "rest", "I": 0, "R": 0, "Sm": "rest", "Im": 40},
        flows={
            "infection": "S -> I: 0.1 * Im / N",
            "recovery": "I -> R: 0.2",
            "feeding": "Sm -> Im: 0.15 * I / N",
            "hatching": "-> Sm: 0.1 * M",
            "loss": "Sm -> : 0.1",
            "infected_loss": "Im -> : 0.1",
        },
        **sections,
    )


@pytest.mark.parametrize("sections", [{}, {"strata": {"age": AGE}}])
def test_mosquitoes_have_their_own_size_and_are_not_cases(sections):
    study = malaria(**sections)
    result = study.simulate(days=200, every=0.25)
    found, outcomes = result.draws.isel(draw=0), result.outcomes["estimate"]
    np.testing.assert_allclose(found["Sm"] + found["Im"], 4000, rtol=1e-7)
    assert float(found["S"][0]) == pytest.approx(1000)
    assert outcomes["peak"] == pytest.approx(float(found["I"].max()), rel=1e-3)
    assert outcomes["final_size"] == pytest.approx(1000 - float(found["S"][-1]), rel=1e-6)
    r0 = study.analyze(samples=0).summary["r0"]
    assert r0 == pytest.approx(np.sqrt(0.1 / 0.1 * 0.15 * 4 / 0.2))


@pytest.mark.parametrize(
    ("flow", "cause"),
    [
        ("S[yuong] -> S[old]: 1", "Did you mean 'young'"),
        ("S[old] -> S[old]: 1", "ends where it starts"),
        ("S[young] -> *[old]: 1", "source must be"),
        ("S[young] -> S[age]: 1", "does not say which group"),
        ("S[young] -> S[next]: 1", r"Write \*\[age\]"),
        ("S[young] -> R: erlang(1, 2)", "whole compartment"),
        ("R[young] -> S: share(10%, recovery)", "Start this flow with 'I ->'"),
        ("S[young,old] -> R: 1", "two groups of the same kind"),
    ],
)
def test_mistakes_in_an_arrow(flow, cause):
    with pytest.raises(KermackError, match=cause):
        sir({"move": flow})

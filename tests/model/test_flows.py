"""The kinds of flow, and the questions that other code asks of them."""

from typing import get_args

import pytest
from pytest import approx

from kermack.model.formulas.expressions import evaluate
from kermack.model.language.build import build_model
from kermack.model.language.document import parse_document
from kermack.model.model import FlowKind

STUDY = """\
[initial]
S = 100
I = 10
R = 0
[counters]
C = 0
[flows]
recovery = "I -> R: 0.5"
death = "I -> : share(20%, recovery)"
doses = "S -> R: total(8)"
wasted = "S -> : share(25%, doses)"
births = "-> S: 4"
imported = "-> I: share(50%, births)"
seen = "-> C: count(50%, doses)"
[events]
campaign = { move = "S -> R", share = 0.5, at = 3 }
"""
MODEL = build_model(parse_document(STUDY, "study.toml"))


@pytest.mark.parametrize(
    ("key", "kind", "whole", "flux", "flux_when_empty"),
    [
        ("recovery", "per_person", "recovery", 4, 4),
        ("death", "per_person", "recovery", 1, 1),
        ("doses", "total", "doses", 6, 1.5),
        ("wasted", "total", "doses", 2, 0.5),
        ("births", "inflow", "births", 2, 2),
        ("imported", "inflow", "births", 2, 2),
        ("seen", "count", "seen", 3, 0.75),
        ("campaign", "event", "campaign", 0, 0),
    ],
)
def test_each_kind_has_its_flux(key, kind, whole, flux, flux_when_empty):
    flow = MODEL.flows[key]
    assert (flow.kind, flow.whole) == (kind, whole)
    assert (flow.moves_people, flow.is_limited_by_source) == (kind != "count", kind == "total")
    assert evaluate(MODEL.fluxes[key], {"S": 100, "I": 10}) == approx(flux)
    assert evaluate(MODEL.limited_fluxes[key], {"S": 0, "I": 10}) == approx(flux_when_empty)


def test_the_study_has_every_kind():
    assert {flow.kind for flow in MODEL.flows.values()} == set(get_args(FlowKind))


def test_a_count_is_no_share():
    assert [flow.name for flow in MODEL.with_shares([MODEL.flows["wasted"]])] == ["doses", "wasted"]


def test_renaming_reaches_every_reference():
    flow = MODEL.flows["death"].renamed("north {}".format)
    assert (flow.name, flow.source, flow.target) == ("north death", "north I", None)
    assert flow.whole == "north recovery"

"""A study shows itself, and saves itself as TOML."""

import tomllib
from datetime import date

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kermack
from kermack import Study
from kermack.workflows.study.saving import study_toml

DATA = pd.DataFrame({"cases": [6, 8, None, 15, 19.0]}, pd.date_range("2021-03-01", periods=5))
SIR = {"model": "sir", "observe": {"cases": "poisson(infection)"}}
LETTERS = "a.=é \"'\\\n\x00#["
VALUES = st.recursive(
    st.text(LETTERS, max_size=5)
    | st.floats(allow_nan=False)
    | st.integers()
    | st.dates()
    | st.booleans(),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(LETTERS, max_size=3), inner)
    ),
    max_leaves=8,
)


def content(study):
    """All but the data, with the order within each section."""
    whole = study._specification.document.content
    return {key: repr(value) for key, value in whole.items() if key != "data"}


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.dictionaries(st.text(LETTERS, max_size=3), VALUES, max_size=3))
def test_any_section_is_read_back_as_written_and_in_order(section):
    assert repr(tomllib.loads(study_toml({"section": section}))) == repr({"section": section})


def test_the_examples_are_saved_as_they_are(root, tmp_path):
    for name in ("hospital", "covid20", "vaccination", "italy", "icu-control"):
        study = kermack.load(root / "examples" / f"{name}.toml")
        study.save(tmp_path / "copy.toml")
        assert content(kermack.load(tmp_path / "copy.toml")) == content(study), name


@pytest.mark.parametrize("area", ["Forlì; north", "=1+1"])
def test_a_frame_is_saved_beside_the_study_and_gives_the_same_fit(area, tmp_path):
    steps = {"value": "uniform(0.2, 1)", "steps": {date(2021, 3, 3): "uniform(0.2, 1)"}}
    parameters = {"beta": steps, "gamma": "uniform(0.1, 0.3)"}
    data = {"file": DATA.assign(area=area), "where": {"area": area}}
    study = Study(**SIR, parameters=parameters, data=data)
    (tmp_path / "s-data.csv").write_text("mine")
    for _ in range(2):
        study.save(tmp_path / "s.toml")
    assert (tmp_path / "s-data.csv").read_text() == "mine" and len(list(tmp_path.glob("s*"))) == 3
    assert not any("=1" in file.read_text("utf-8") for file in tmp_path.glob("*.csv"))
    checks = (x.prior_predictive(draws=20) for x in (study, kermack.load(tmp_path / "s.toml")))
    pd.testing.assert_frame_equal(*(check.table for check in checks))


def test_files_are_found_from_another_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("counts.csv", index_label="date")
    pd.Series(1000, [f"r{i}" for i in range(51)]).to_csv("people.csv", header=False)
    np.savetxt("contacts.csv", np.eye(51) + 1 / 3, delimiter=",")
    strata = {"region": {"population": "people.csv", "contacts": "contacts.csv"}}
    study = Study(**SIR, strata=strata, data="counts.csv")
    study.save("deep/er/study.toml")
    for name in ("people.csv", "contacts.csv"):
        (tmp_path / name).unlink()
    monkeypatch.chdir("deep")
    loaded = kermack.load("er/study.toml")
    assert content(loaded) == content(study) and "4 values" in str(loaded)
    assert (tmp_path / "deep/er/study.toml").stat().st_size < 4000


def test_a_study_shows_its_flows_parameters_and_data():
    study = Study(**SIR, title="A\x1b[2J", parameters={"beta": "uniform(0.2, 1)"}, data=DATA)
    for shown in (str(study), study._repr_html_()):
        assert all(
            x in shown for x in ("beta * I / N", "uniform(low=0.2, high=1)", "2021-03-05", "4 val")
        )
    assert "\x1b" not in str(study)


def test_a_study_is_shown_even_if_its_data_cannot_be_read():
    assert "cannot be fitted yet" in str(Study(**SIR, data="absent.csv"))
    assert "when they are needed" in str(Study(**SIR, data="-"))

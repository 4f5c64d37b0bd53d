"""The example with three delayed streams, on data that are simulated without Kermack."""

import runpy

import numpy as np
import pandas as pd
import pytest

import kermack


@pytest.fixture(scope="module")
def example(root):
    script = runpy.run_path(str(root / "examples" / "wastewater.py"))
    ratios = script["WEEKDAYS"][1:] / script["WEEKDAYS"][0]
    labels = [f"weekday[{day}/Mon]" for day in ("Tue", "Wed", "Thu", "Fri", "Sat", "Sun")]
    truth = pd.Series(script["TRUTH"] | dict(zip(labels, ratios, strict=True)))
    return kermack.load(root / "examples" / "wastewater.toml"), script["simulate"], truth


def held(fit, truth):
    table = fit.parameters.loc[truth.index]
    return (table["lower"] <= truth) & (truth <= table["upper"])


def test_the_data_are_those_that_the_script_writes(root, example):
    written = example[1](seed=0).to_csv(lineterminator="\n")
    assert written == (root / "examples" / "wastewater.csv").read_text()


@pytest.mark.slow
def test_the_intervals_of_the_example_hold_the_truth(example):
    study, _, truth = example
    assert held(study.fit(threads=1), truth).all()


@pytest.mark.slow
def test_the_intervals_hold_the_truth_as_often_as_they_claim(example, tmp_path):
    study, simulate, truth = example
    inside = []
    for seed in range(1, 13):
        simulate(seed).to_csv(tmp_path / "data.csv")
        inside.append(held(study.with_data(tmp_path / "data.csv").fit(threads=1), truth))
    # The errors of one data set's estimates are correlated, so the binomial bound is too tight.
    assert np.mean(inside) > 0.88
    assert np.mean(inside, axis=0).min() >= 0.75

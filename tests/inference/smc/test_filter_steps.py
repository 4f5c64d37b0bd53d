"""A filter cuts a run at its rows, and must still meet every knot, window and event."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kermack


@pytest.mark.parametrize("between", ["linear", "constant"])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_filter_without_chance_has_the_likelihood_of_the_whole_run(tmp_path, between, seed):
    generator = np.random.default_rng(seed)
    knots = np.unique([0, 14, *generator.uniform(-5, 60, 25).round(1)])
    table = pd.DataFrame({"day": knots, "contacts": generator.uniform(0.5, 1.5, len(knots))})
    table.to_csv(tmp_path / "contacts.csv", index=False)
    study = kermack.Study(
        model="sir",
        population=10_000,
        initial={"I": 20},
        flows={
            "infection": "S -> I: 0.4 * contacts * (1 - during([2.5, 7], every=10) / 2) * I / N"
        },
        events={"arrivals": {"move": "S -> I", "count": "batch", "at": [0, 14, 17.5, 56]}},
        parameters={
            "contacts": {"file": str(tmp_path / "contacts.csv"), "between": between},
            "batch": {"value": 5, "steps": {"14": 30, "30": 1, "56": 200}},
        },
        observe={"ill": "poisson(I)"},
    )
    series = study.simulate(days=56, method="difference", dt=1).series
    means = series.query("variable == 'I'").set_index("time")["mean"].loc[range(7, 57, 7)]
    counts = generator.poisson(means)
    study = study.with_data(pd.DataFrame({"day": means.index, "ill": counts}))
    found = study.likelihood(predictor="difference", dt=1, particles=16, replicates=1)
    expected = stats.poisson.logpmf(counts, means)
    assert found.rows["log_likelihood"].to_numpy() == pytest.approx(expected, rel=1e-9)

"""The example of lockdowns against the model and the results of Flaxman et al. (2020)."""

import runpy

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kermack

SHIFT = np.log(1.05) / 6


@pytest.fixture
def folder(shared_data):
    if not (shared_data / "flaxman2020").is_dir():
        pytest.skip("flaxman2020 is not among the public data")
    return shared_data / "flaxman2020"


@pytest.fixture
def table(root, folder):
    return runpy.run_path(root / "examples/lockdowns.py")["prepared"](folder).reset_index()


def renewal_deaths(rows, reproduction, generation, seed):
    """Expected deaths by the published renewal equation, with the exact delay to death."""
    people, infections = rows["population"].iloc[0], np.zeros(len(rows))
    for day, is_seeding in enumerate(rows["seeding"]):
        pressure = infections[:day][::-1] @ generation[:day]
        left = 1 - infections.sum() / people
        infections[day] = seed if is_seeding else left * reproduction[day] * pressure
    onset, death = (stats.gamma(cv**-2, scale=m * cv**2) for m, cv in ((5.1, 0.86), (17.8, 0.45)))
    onsets = onset.ppf((np.arange(2000) + 0.5) / 2000)
    within = death.cdf(np.arange(len(rows))[:, None] + 0.5 - onsets).mean(axis=1)
    return rows["ifr"].iloc[0] * np.convolve(infections, np.diff(within, prepend=0))[: len(rows)]


@pytest.mark.parametrize(("country", "mu"), [("Italy", 3.4), ("France", 4.8), ("Norway", 3.0)])
def test_expected_deaths_follow_the_renewal_equation(root, folder, table, country, mu):
    rows = table[table["country"] == country]
    others = ("schools", "isolation", "events", "any", "distancing")
    values = {f"alpha_{key}": SHIFT for key in others} | {"alpha_lockdown": 1.7 + SHIFT}
    values |= {"mu": mu, "y": 50, "own_lockdown": 0, "last": 0, "ifr_noise": 1}
    values |= {"N": rows["population"].iloc[0], "ifr": rows["ifr"].iloc[0]}
    study = kermack.load(root / "examples/lockdowns.toml").with_data(rows).with_values(values)
    series = study.simulate(method="difference", probability="linear", days=100, runs=1).series
    found = series.query("variable == 'expected_deaths'")["mean"].to_numpy()[-100:]
    generation = pd.read_csv(folder / "serial-interval.csv")["fit"].to_numpy()
    exact = renewal_deaths(rows, mu * np.exp(-1.7 * rows["lockdown"].to_numpy()), generation, 50)
    counted = rows["deaths"].notna().to_numpy()
    np.testing.assert_allclose(found[counted], exact[counted], rtol=0.05)


@pytest.mark.slow
def test_lockdowns_have_their_published_effect(root, folder, table):
    fit = kermack.load(root / "examples/lockdowns.toml").with_data(table).fit()
    published = pd.read_csv(folder / "posterior-summary.csv").fillna("")
    published = published.set_index(["parameter", "column"])
    effect = fit.draws["alpha_lockdown"] - SHIFT
    print(effect.describe(), fit.summary["diagnostics"])
    assert fit.summary["diagnostics"]["converged"]
    assert effect.mean() == pytest.approx(published.loc[("alpha", "V5"), "mean"], abs=0.15)
    for key in ("kappa", "phi", "gamma", "tau"):
        low, high = published.loc[(key, ""), ["q025", "q975"]]
        assert low < fit.parameters.loc[key, "estimate"] < high

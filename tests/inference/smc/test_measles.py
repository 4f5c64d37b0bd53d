"""The measles model of He, Ionides and King (2010), against their published likelihoods."""

import shutil

import pandas as pd
import pytest

import kermack


@pytest.fixture
def town(root, shared_data, tmp_path):
    """The example for a town, changed as its opening comment says, and that town's estimates."""

    def load(name):
        for file in (shared_data / "measles-he2010").glob("*.csv"):
            shutil.copy(file, tmp_path)
        text = (root / "examples" / "measles.toml").read_text()
        (tmp_path / "measles.toml").write_text(text.replace("London", name))
        study = kermack.load(tmp_path / "measles.toml")
        row = pd.read_csv(tmp_path / "mles.csv", index_col="town").loc[name]
        estimates = row.drop(["loglik", "loglik.sd", "delay"]).to_dict()
        return (study if name == "London" else study.with_values(**estimates)), row["loglik"]

    return load


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize(
    ("name", "particles", "within"), [("London", 5000, 5), ("Halesworth", 10_000, 3)]
)
def test_the_likelihood_is_the_published_one(town, name, particles, within, seed):
    study, published = town(name)
    found = study.likelihood(particles=particles, replicates=4, seed=seed)
    assert len(found.rows) == 730
    assert found.log_likelihood == pytest.approx(published, abs=within)

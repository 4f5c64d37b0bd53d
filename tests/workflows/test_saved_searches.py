"""Half-finished records of every released format keep resuming. They are never written again."""

import io
import runpy
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from kermack.inference.checkpoint import Checkpoint

HERE = Path(__file__).parent
jobs = SimpleNamespace(**runpy.run_path(HERE / "stored_jobs.py"))
QUICK = ("mle", "mle-outbreaks", "mcmc-sampling")


def states_in(record):
    with closing(sqlite3.connect(record)) as connection:
        return dict(connection.execute("SELECT name, state FROM checkpoints"))


def keys_of(state):
    with np.load(io.BytesIO(state)) as arrays:
        return set(arrays)


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """Copies a record. `unread` names its states that have not been loaded yet."""
    monkeypatch.chdir(tmp_path)
    load = Checkpoint.load

    def copy(job):
        record = shutil.copyfile(HERE / f"format-1/search-{job}.sqlite", Path("search.sqlite"))
        states = states_in(record)
        unread = set(states)

        def noting(self, name):
            state = load(self, name)
            if state is not None and states.get(name) == states_in(record).get(name):
                unread.discard(name)
            return state

        monkeypatch.setattr(Checkpoint, "load", noting)
        return SimpleNamespace(record=record, states=states, unread=unread)

    return copy


@pytest.mark.parametrize(
    "job", [pytest.param(job, marks=[pytest.mark.slow] * (job not in QUICK)) for job in jobs.JOBS]
)
def test_a_stored_search_resumes_to_the_result_of_an_unbroken_one(job, stored):
    copy = stored(job)
    saves, resumed = jobs.saving(job, copy.record)
    all_saves, whole = jobs.saving(job, Path("unbroken.sqlite"))
    assert not copy.unread
    if job == "mcmc-sampling":
        # Other chains converge after another number of draws, so saves do not measure the work.
        with np.load(io.BytesIO(copy.states["mcmc"])) as state:
            kept = state["kept"].transpose(1, 2, 0)
        assert np.array_equal(resumed._estimate.points[:, :, : kept.shape[2]], kept)
    elif job != "mcmc-tuning":
        # Only what was stored can be spared. A later sampler takes as long as it needs.
        spared = {"start", *copy.states}
        assert sum(x in spared for x in saves) < sum(x in spared for x in all_saves)
    found, wanted = (fit.parameters[["estimate", "lower", "upper"]] for fit in (resumed, whole))
    # Another processor rounds differently from the one that began the search, and chains then part.
    width = (wanted["upper"] - wanted["lower"]).to_numpy()[:, None]
    assert np.all(abs(found - wanted).to_numpy() <= (1e-3 if "mle" in job else 0.3) * width)


@pytest.mark.parametrize("job", [job for job in jobs.JOBS if job not in QUICK])
def test_every_stored_state_is_read_and_saved_again_under_the_same_keys(job, stored):
    copy = stored(job)
    jobs.saving(job, copy.record, stop=1)
    assert not copy.unread
    now = states_in(copy.record)
    assert now != copy.states
    assert all(keys_of(now[name]) == keys_of(state) for name, state in copy.states.items())


def test_a_stored_filter_goes_on_with_new_rows(stored, capsys):
    copy = stored("filter")
    resumed = jobs.study(Path()).likelihood(threads=1, record=copy.record, **jobs.FILTER)
    assert not copy.unread
    assert "starts again" not in capsys.readouterr().err
    whole = jobs.study(Path()).likelihood(threads=1, **jobs.FILTER)
    assert resumed.log_likelihood == pytest.approx(whole.log_likelihood, rel=1e-9)

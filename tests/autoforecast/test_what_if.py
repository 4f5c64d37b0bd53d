"""Unchanged contacts and cuts, against simulated epidemics whose future is known."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import kermack
from kermack.autoforecast import what_if

POPULATION, DAYS, AHEAD = 5e6, 70, 28
LAST = pd.Timestamp("2021-03-14")
COLUMNS = ["cases", "deaths", "ward", "icu"]


def expected(r0, seeds, cut=0.0, wait=0):
    """The daily means of an SEIR epidemic. Contacts fall `wait` days after the last data.

    The generation time is that of the COVID-19 preset. The other delays and shares are not.
    """

    def slopes(_, y, contacts):
        s, e, i, reporting, bound, ward, critical, icu, early, late = y[:10]
        infection, onset = contacts * r0 / 2.5 * s * i / POPULATION, e / 2.7
        return [
            *(-infection, infection - onset, onset - i / 2.5, 0.4 * onset - reporting / 3),
            *(0.03 * onset - bound / 7, bound / 7 - ward / 9),
            *(0.005 * onset - critical / 9, critical / 9 - icu / 11),
            *(0.006 * onset - early / 8, (early - late) / 8),
            *(reporting / 3, late / 8, bound / 7),
        ]

    state, change = [POPULATION - 2 * seeds, seeds, seeds, *[0] * 10], DAYS + wait
    states = [np.array(state)[:, None]]
    for first, last, contacts in ((-20, change, 1), (change, DAYS + AHEAD, 1 - cut)):
        days = np.arange(first + 1, last + 1)
        run = solve_ivp(
            slopes, (first, last), states[-1][:, -1], t_eval=days, args=[contacts], rtol=1e-8
        )
        states.append(run.y)
    y = np.hstack(states)[:, 20:]
    cases, deaths, admissions = np.diff(y[10:])
    dates = pd.date_range(end=LAST + pd.Timedelta(days=AHEAD), periods=DAYS + AHEAD, name="date")
    columns = {"cases": cases, "deaths": deaths, "ward": y[5, 1:], "icu": y[7, 1:]}
    return pd.DataFrame(columns | {"admissions": admissions}, dates)


def reported(means, generator):
    """Counts with the noise of reporting: 10% on events and 2% on beds, beside Poisson's."""
    size = np.array([100, 100, 2500, 2500])
    means = means[COLUMNS]
    counts = generator.poisson(means * generator.gamma(size, size=means.shape) / size)
    return pd.DataFrame(counts, means.index, COLUMNS)


NAMED = {"cases": "cases", "deaths": "deaths", "hospital": "ward", "icu": "icu"}
FLAGS = ("forecast", "counts.csv", "--population", 5_000_000, "--draws", 200, "--no-report")
MONDAY = "2021-03-22"
UNCHANGED, CUT = expected(1.3, 60), expected(1.3, 60, cut=0.3, wait=7)
COUNTS = reported(UNCHANGED, np.random.default_rng(0))[:DAYS]


def forecast(counts=COUNTS, **options):
    options = NAMED | {"population": POPULATION, "draws": 200} | options
    return kermack.forecast_counts(counts.reset_index(), **options)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("asked")
    asked = forecast(capacity={"icu": 200, "ward": 1500}, cut="30%", cut_from=MONDAY)
    asked.write(folder, report=False)
    (folder / "brief.txt").write_text(asked.brief)
    return folder


@pytest.fixture
def file(command):
    COUNTS.to_csv("counts.csv")


@pytest.fixture
def no_grid(monkeypatch):
    monkeypatch.setattr(what_if, "_CUTS", ())
    monkeypatch.setattr(what_if, "_DELAYS", ())


def test_the_true_futures_lie_within_the_intervals(folder):
    series = pd.read_csv(folder / "futures_series.csv").query("time == '2021-04-11'")
    series = series.set_index(["future", "variable"])
    for future, truth in (("unchanged", UNCHANGED), ("cut", CUT)):
        for column in NAMED.values():
            low, high = series.loc[(future, column), ["q0.025", "q0.975"]]
            assert low < truth[column].iloc[-1] < high
    summary = json.loads((folder / "summary.json").read_text())
    for key in ("cases", "admissions", "deaths"):
        averted = summary["averted"][key]
        assert averted["lower"] < (UNCHANGED - CUT)[key].sum() < averted["upper"]
    assert UNCHANGED["icu"].max() > 200 > CUT["icu"].max()
    assert summary["overflow"]["unchanged"] > 0.5 > summary["overflow"]["cut"]


def test_every_file_gives_the_same_chance(folder):
    summary = json.loads((folder / "summary.json").read_text())
    peaks = pd.read_csv(folder / "grid_peaks.csv")
    peaks = peaks[
        (peaks["future"] != "cut") | (peaks["cut"] == 0.3) & (peaks["cut_from"] == MONDAY)
    ]
    chances = ((peaks["icu"] > 200) | (peaks["ward"] > 1500)).groupby(peaks["future"]).mean()
    table = pd.read_csv(folder / "futures.csv").set_index("future")
    assert summary["overflow"] == pytest.approx(chances.to_dict())
    assert summary["overflow"] == pytest.approx(table["overflow"].to_dict())
    brief = (folder / "brief.txt").read_text().splitlines()
    line = next(line for line in brief if line.startswith("Contacts unchanged"))
    assert line.split()[2] == f"{chances['unchanged']:.0%}"


def test_a_cut_changes_nothing_before_its_first_day(folder):
    means = pd.read_csv(folder / "futures_series.csv").query("variable == 'cases'")
    means = means.pivot(index="time", columns="future", values="mean")
    assert means["cut"][:"2021-03-21"].equals(means["unchanged"][:"2021-03-21"])
    assert (means["cut"]["2021-03-24":] < means["unchanged"]["2021-03-24":]).all()


def test_larger_and_earlier_cuts_avert_more(folder):
    grid = pd.read_csv(folder / "grid.csv").query("future == 'cut'")
    averted = grid.pivot(index="cut", columns="cut_from", values="cases_averted").to_numpy()
    assert averted.shape == (8, 4)
    assert (np.diff(averted, axis=0) > 0).all() and (np.diff(averted, axis=1) < 0).all()


def test_questions_leave_the_forecast_alone_and_no_cut_averts_nothing(no_grid):
    plain, asked = forecast(), forecast(capacity={"icu": 150}, cut=0, cut_from=MONDAY)
    pd.testing.assert_frame_equal(plain.series, asked.series)
    overflow = asked.summary["overflow"]
    assert overflow["cut"] == overflow["unchanged"] and "overflow" not in plain.summary
    assert not asked.futures.filter(like="averted").iloc[-1].any()
    paths = plain.draws["icu"].sel(time=slice("2021-03-15", None))
    assert overflow["forecast"] == (paths > 150).any("time").mean()


def test_numbered_weeks_and_rates(no_grid):
    weeks = COUNTS.resample("W").agg({"cases": "sum", "icu": "last"}).reset_index(drop=True)
    weeks = (weeks / 50).set_axis(pd.RangeIndex(1, 11, name="week"))
    options = {"population": None, "per": 1e5, "deaths": None, "hospital": None}
    asked = forecast(weeks, **options, capacity={"icu": 3.5}, cut=0.3, cut_from=12)
    series = asked._tables()["futures_series"].set_index(["variable", "future", "time"])
    cases = series["mean"].sort_index()["cases"]
    assert cases["cut", 11] == cases["unchanged", 11] and cases["cut", 12] < cases["unchanged", 12]
    assert cases["unchanged", 11] == pytest.approx(UNCHANGED["cases"][70:77].sum() / 50, rel=0.3)
    assert "from week 12" in asked.brief


def test_the_command_finds_its_columns_and_prints_the_answer(command, no_grid):
    headings = {"cases": "New cases", "ward": "In hospital", "icu": "ICU beds occupied"}
    table = COUNTS.assign(dead=COUNTS["deaths"].cumsum(), tests=9 * COUNTS["cases"])
    table.drop(columns="deaths").rename(columns=headings).to_csv("counts.csv")
    done = command(*FLAGS, "--capacity", "icu=200", "--cut", "30%")
    summary = json.loads(Path("results/summary.json").read_text())
    assert [summary["settings"][role] for role in NAMED] == [
        *("New cases", "dead", "In hospital", "ICU beds occupied")
    ]
    assert summary["cut_from"] == "2021-03-15"
    for told in ("'dead' as deaths (a running total)", "Not used: 'tests'", "COVID-19"):
        assert told in done.err
    for shown in (f"{summary['rt']:.2f} (", "Growth", "2021-04-10", "cut by 30% from 2021-03-15"):
        assert shown in done.out
    named = command(*FLAGS, "--cases", "New cases", "--disease", "covid", "--out", "named")
    assert "chosen" not in named.err and "In hospital" not in named.out


def test_a_column_without_a_telling_name_is_taken_only_if_it_is_alone(command, no_grid):
    COUNTS[["cases"]].set_axis(["n"], axis=1).to_csv("counts.csv")
    assert "'n' is taken as new cases" in command(*FLAGS).err
    COUNTS[["cases", "deaths"]].set_axis(["a", "b"], axis=1).to_csv("counts.csv")
    done = command(*FLAGS)
    assert done.status == 2 and "'a' and 'b'" in done.err and "--cases COL" in done.err


@pytest.mark.parametrize("job", ["run", "fit"])
def test_a_study_prints_its_table_too(command, root, job):
    study = (root / "examples/boarding-school.toml", "--until", "1978-01-30", "--horizon", 3)
    done = command(job, *study, "--method", "mle", "--starts", 2, "--no-report")
    summary = json.loads(Path("results/summary.json").read_text())
    assert f"{summary['rt']:.2f} (" in done.out and "halving" in done.out
    assert "1978-02-02" in done.out and "Results are in" not in done.out


def test_a_nowcast_prints_its_last_rows(command):
    pd.DataFrame({"date": COUNTS.index[:14], "cases": [1001] * 13 + [500]}).to_csv(
        "c.csv", index=False
    )
    lines = command("nowcast", "c.csv", "--completeness", "50%", "--no-report").out.splitlines()
    assert lines[-4].split()[-2:] == ["1,001", "1,001"]
    assert float(lines[-3].split()[4].replace(",", "")) == pytest.approx(1000, rel=0.05)


def test_a_failed_check_is_printed_in_place_of_the_figures(command, no_grid):
    COUNTS.assign(ward=COUNTS["ward"] * np.resize([1] * 10 + [6] * 10, DAYS)).to_csv("counts.csv")
    done = command(*FLAGS, "--capacity", "icu=200")
    assert "FAILED" in done.out and "'ward'" in done.out and "Chance" not in done.out


@pytest.mark.parametrize("beds", ["limit", "beds.csv"])
def test_each_region_has_its_own_capacity(command, beds):
    limits = {"North": "50", "South": "5000", "East": ""}
    rows = COUNTS[["cases", "icu"]][-28:]
    parts = [rows.assign(region=k, people=5_000_000, limit=x) for k, x in limits.items()]
    pd.concat(parts).to_csv("counts.csv")
    Path("beds.csv").write_text("name,hospital beds,ICU beds\nsouth,1,5000\nnorth,9999,50\n")
    done = command(*FLAGS, "--population", "people", "--by", "region", "--capacity", f"icu={beds}")
    regions = json.loads(Path("results/summary.json").read_text())["regions"]
    assert regions["North"]["overflow_unchanged"] > 0.99
    assert regions["South"]["overflow_unchanged"] < 0.01
    assert "overflow_unchanged" not in regions["East"]
    assert "no capacity" in regions["East"]["warnings"][0]
    assert set(pd.read_csv("results/futures.csv")["region"]) == set(limits)
    assert "over 99%" in next(line for line in done.out.splitlines() if line.startswith("North"))


@pytest.mark.parametrize(
    ("flags", "told"),
    [
        ("--cut 130%", "from 0% to 100%"),
        ("--cut -30%", "from 0% to 100%"),
        ("--cut nan", "from 0% to 100%"),
        ("--cut 30", "--cut 30%"),
        (f"--cut-from {MONDAY}", "Add --cut"),
        ("--cut 30% --cut-from 2021-03-14", "--cut-from 2021-03-15"),
        ("--cut 30% --cut-from 2021-04-12", "--horizon 56"),
        ("--cut 30% --cut-from Monday", "call for a date"),
        ("--capacity 300", "--capacity icu=300"),
        ("--capacity icu=0", "above 0"),
        ("--capacity icu=-5", "above 0"),
        ("--capacity icu=many", "not a number"),
        ("--capacity deaths=5", "is neither"),
        ("--capacity ward=5 --capacity hospital=6", "twice"),
        ("--capacity icu=5 --cases cases", "--icu COL"),
        ("--capacity icu=5 --cases cases --icu icu --cumulative icu", "running total"),
        ("--icu icu", "--cases COL"),
    ],
)
def test_refusals(command, file, flags, told):
    done = command(*FLAGS, *flags.split())
    assert done.status == 2 and told in done.err and not done.out
    assert not Path("results").exists()


@pytest.mark.parametrize("day", ["2021-03-01", "2021-04-12"])
def test_the_advice_on_a_start_works(command, follow_advice, day, no_grid):
    COUNTS[["cases"]].to_csv("counts.csv")
    flags = (*FLAGS, "--cut", "30%", "--cut-from", day, "--disease", "covid")
    error = command(*flags).err.partition("Error")[2]
    assert "averted" in follow_advice(error, *flags).out


@pytest.mark.slow
def test_calibration(no_grid):
    """Prints the figures of the manual, from 100 epidemics that grow, stay level or shrink."""
    generator, rows = np.random.default_rng(100), []
    for _ in range(100):
        r0, cut = generator.uniform(0.85, 1.5), generator.uniform(0.1, 0.5)
        wait = int(generator.integers(0, 14))
        # Scaled to end the data at about 200 to 2,000 cases a day, or fewer after a long fall.
        seeds = 1e-3 * generator.uniform(200, 2000) / expected(r0, 1e-3)["cases"].iloc[DAYS]
        seeds = min(seeds, 50_000)
        truths = {"unchanged": expected(r0, seeds), "cut": expected(r0, seeds, cut, wait)}
        seen = {key: reported(means, generator) for key, means in truths.items()}
        beds = round(seen["unchanged"]["icu"][DAYS:].max() * np.exp(generator.normal(0, 0.5))) + 1
        start = truths["cut"].index[DAYS + wait].date()
        asked = forecast(seen["unchanged"][:DAYS], capacity={"icu": beds}, cut=cut, cut_from=start)
        futures = asked._futures
        for future in (futures.unchanged, futures.cut):
            truth, (_, low, _, middle, _, high) = seen[future.name]["icu"], future.bands["icu"][-1]
            row = {"future": future.name, "held": low <= truth.iloc[-1] <= high}
            row["ratio"] = middle / truths[future.name]["icu"].iloc[-1]
            row["brier"] = (future.overflow(futures.capacity) - (truth[DAYS:].max() > beds)) ** 2
            for key in future.averted.keys() & {"admissions", "deaths"}:
                fewer = (truths["unchanged"] - truths["cut"])[key].sum()
                row[key] = future.averted[key][0] <= fewer <= future.averted[key][2]
            rows.append(row)
    table = pd.DataFrame(rows).set_index("future").astype(float).groupby("future")
    print(means := table.mean(), ratios := table["ratio"].quantile([0.1, 0.5, 0.9]), sep="\n")
    assert (means["held"] >= 0.9).all() and (means["brier"] < 0.15).all()
    assert (means.loc["cut", ["admissions", "deaths"]] >= 0.9).all()
    assert ratios[:, 0.5].between(0.85, 1.15).all()

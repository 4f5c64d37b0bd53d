"""The report as a reader meets it, in headless Chromium."""

import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import kermack
from kermack.report.words import amount, chance

HOSTILE = "</script></title><img src=x onerror='window.ran=1'>{{ 7 * 7 }} \"&"
SCREENS = [(390, 844), (1366, 768)]
COLUMNS = {"cases": "cases", "icu": "icu", "deaths": "deaths"}


@pytest.fixture(scope="module")
def report(read, tmp_path_factory):
    """A study's scenarios, with hostile text wherever a user can put any."""
    dates = pd.date_range("2021-03-01", periods=8)
    study = kermack.Study(
        model="sir",
        title=HOSTILE,
        parameters={"beta": "uniform(0.1, 1)"},
        observe={HOSTILE: "poisson(infection)"},
        labels={"I": HOSTILE},
        capacity={"I": 4000},
        measures={
            "masks": {"cut": 0.2, "label": HOSTILE},
            "curfew": {"cut": 0.3, "excludes": ["closures"]},
            "closures": {"cut": 0.5},
        },
        data=pd.DataFrame({"date": dates, HOSTILE: [6, 7, 12, 13, 21, 25, 37, 47]}),
    )
    folder, fit = tmp_path_factory.mktemp("report"), study.fit(method="mle", starts=2)
    fit.scenarios(horizon=14, aftermath=0, draws=400, search=False).write(folder)
    return read(folder)


def counts(growth):
    days = np.arange(56)
    cases = np.random.default_rng(1).poisson(60 * np.exp(growth * days))
    table = {"cases": cases, "icu": np.round(6 * np.exp(growth * days)), "deaths": cases // 60}
    return pd.DataFrame({"date": pd.date_range("2021-03-01", periods=len(days)), **table})


@pytest.fixture(scope="module")
def what_if(read, tmp_path_factory):
    folder = tmp_path_factory.mktemp("what-if")
    asked = {"capacity": {"icu": 110}, "cut": 0.3, "cut_from": "2021-04-28"}
    forecast = kermack.forecast_counts(counts(0.04), population=5e6, draws=200, **COLUMNS, **asked)
    forecast.record = None
    forecast.write(folder)
    return read(folder)


def test_every_chart_draws_offline_without_an_error(report):
    figures = report.page.locator("figure").all()
    assert len(figures) >= 5
    for figure in figures:
        assert figure.locator(".chart svg .role-mark path").count() > 0
        assert float(figure.locator(".chart svg").get_attribute("width")) > 200
    assert report.faults == []
    assert [url.rsplit("/")[-1] for url in report.requests] == ["report.html"]


def test_hovering_shows_the_values(what_if):
    what_if.page.locator("#forecast .chart svg").first.hover()
    tooltip = what_if.page.wait_for_selector("#vg-tooltip-element.visible").inner_text()
    assert "2021" in tooltip
    assert "Median" in tooltip


@pytest.mark.parametrize(("form", "start"), [("png", b"\x89PNG"), ("svg", b"<svg")])
def test_a_button_saves_the_chart(report, form, start):
    with report.page.expect_download() as saving:
        report.page.locator(f"button[value={form}]").first.click()
    assert saving.value.suggested_filename.endswith(f".{form}")
    assert saving.value.path().read_bytes().startswith(start)


def test_a_users_text_stays_text(report):
    page = report.page
    assert page.title() == page.inner_text("h1") == HOSTILE
    assert HOSTILE[:30] in page.locator("figure .chart svg").first.text_content()
    assert HOSTILE in page.inner_text("#answer") and HOSTILE in page.inner_text("#explorer")
    assert page.locator("main img").count() == 0
    assert page.evaluate("window.ran") is None


def test_the_pdf_button_prints_one_chart_alone(report):
    page = report.page
    page.evaluate("() => { window.print = () => { document.body.dataset.printed = 1 } }")
    page.locator("button[value=pdf]").first.click()
    page.wait_for_selector("body[data-printed]")
    page.emulate_media(media="print")
    shown = page.is_visible("#print img"), page.is_visible("main")
    page.emulate_media(media="screen")
    page.evaluate("dispatchEvent(new Event('afterprint'))")
    assert shown == (True, False)
    assert report.faults == []


def cell_of(table, cut, start):
    return table[np.isclose(table["cut"], cut) & (table["cut_from"] == start)]


def test_the_sliders_show_the_figures_of_the_files(what_if):
    page, names = what_if.page, ("grid", "grid_series", "grid_peaks")
    grid, series, peaks = (pd.read_csv(what_if.folder / f"{name}.csv") for name in names)
    cuts, starts = (sorted(grid[key].dropna().unique()) for key in ("cut", "cut_from"))
    cut, start = page.get_by_label("Cut in contacts"), page.get_by_label("Starting on")
    seen = set()
    for slider, key, size, day in [
        (cut, "Shift", 0.3, "2021-04-28"),
        (cut, "ArrowLeft", 0.2, "2021-04-28"),
        (start, "End", 0.2, starts[-1]),
        (cut, "End", cuts[-1], starts[-1]),
        (start, "Home", cuts[-1], starts[0]),
    ]:
        slider.press(key)
        (row,) = cell_of(grid, size, day).to_dict("records")
        assert what_if.slot("risk") == chance(row["overflow"])
        for averted in ("icu_admissions", "deaths"):
            assert what_if.slot(averted) == amount(round(row[f"{averted}_averted"]))
        *_, (name, points) = what_if.lines().items()
        curve = cell_of(series, size, day).query("variable == 'icu'")
        assert name.startswith(f"With a cut of {size:.0%}")
        assert [x["when"] for x, _ in points] == list(curve["time"])
        assert [x["median"] for x, _ in points] == approx(list(curve["q0.5"]), rel=1e-3)
        assert [x["high"] for x, _ in points] == approx(list(curve["q0.975"]), rel=1e-3)
        seen.add(what_if.slot("icu_admissions"))
    assert len(seen) == 5

    page.get_by_role("button", name="Reset").press("Enter")
    futures = {"risk": cell_of(peaks, 0.3, "2021-04-28")}
    futures |= {f"risk-{i}": peaks[peaks["future"] == x] for i, x in enumerate(grid["future"][:2])}
    for beds in (70, 95, 160):
        page.get_by_label("Capacity").fill(str(beds))
        for key, paths in futures.items():
            assert what_if.slot(key) == chance((paths["icu"] > beds).mean())
        what_if.settle()
        assert f"more than {beds} beds" in page.inner_text("#answer")
        assert f"Capacity {beds}" in page.locator("#main-chart svg").first.text_content()
    cut.press("Home")
    assert list(what_if.lines()) == ["Forecast: people react, trends fade", "Contacts unchanged"]
    assert (what_if.slot("risk"), what_if.slot("deaths")) == (what_if.slot("risk-1"), "0")
    page.get_by_role("button", name="Reset").click()
    assert what_if.faults == []


def test_the_switches_show_the_figures_of_the_files(report):
    table = pd.read_csv(report.folder / "scenario-combinations.csv", index_col=[0, 1])
    named = pd.read_csv(report.folder / "scenarios.csv", index_col=[0, 1])
    series = pd.read_csv(report.folder / "scenario-series.csv")
    assert table.loc["masks"].equals(named.loc["masks"])
    masks, curfew, closures = report.page.locator("#explorer [type=checkbox]").all()
    assert closures.is_disabled()
    for switch, scenario in [
        (None, "masks + curfew"),
        (curfew, "masks"),
        (closures, "masks + closures"),
        (masks, "closures"),
    ]:
        if switch:
            switch.press("Space")
        rows = table.loc[scenario]
        assert report.slot("risk") == chance(rows.loc["chance of a breach", "estimate"])
        assert report.slot("total-0") == amount(round(rows.loc["infections", "averted"]))
        assert report.slot("peak") == amount(round(rows.loc["peak of I", "estimate"]))
    for points, title in zip(report.lines().values(), ("baseline", "closures"), strict=True):
        curve = series[(series["scenario"] == title) & (series["variable"] == "I")]
        assert [x["median"] for x, _ in points] == approx(list(curve["q0.5"]), rel=1e-3)
    assert "No measures; contacts unchanged" in report.lines()
    report.page.get_by_role("button", name="Reset").click()


def test_the_log_switch_and_the_zoom_change_the_scales(what_if):
    def straightness(scale):
        points = what_if.lines()["Contacts unchanged"]
        return np.corrcoef([scale(x["median"]) for x, _ in points], [y for _, y in points])[0, 1]

    figure = what_if.page.locator("#main-chart figure").first
    assert straightness(float) == approx(-1) and straightness(np.log) != approx(-1)
    figure.get_by_label("Log scale").press("Space")
    assert straightness(np.log) == approx(-1) and straightness(float) != approx(-1)
    figure.get_by_label("Log scale").press("Space")
    figure.get_by_label("Last time shown").fill("50")
    what_if.settle()
    labels = figure.locator(".role-axis-label text").all_text_contents()
    assert {label.split()[1] for label in labels if " " in label} <= {"Mar", "Apr"}
    figure.get_by_label("Last time shown").press("End")
    what_if.settle()
    assert "May" in figure.locator("svg").text_content()
    assert what_if.faults == []


def test_lines_differ_by_more_than_colour(what_if):
    what_if.settle()
    paths = what_if.page.locator("#main-chart figure:visible .role-mark.mark-line path").all()
    assert len({path.get_attribute("stroke-dasharray") for path in paths}) == len(paths) == 3


def test_the_first_screen_holds_the_answer(what_if):
    page = what_if.page
    assert (what_if.folder / "report.html").stat().st_size < 5e6
    assert "Data up to 25 April 2021" in page.inner_text("header")
    assert page.locator("#key-figures .value").count() == 4
    assert page.locator("details.part").count() > 3 and not page.locator("details[open]").count()
    for width, height in SCREENS:
        page.set_viewport_size({"width": width, "height": height})
        what_if.settle()
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        for part in ("h1", "#answer", "#key-figures", "#main-chart .chart svg"):
            box = page.locator(part).first.bounding_box()
            assert box["y"] + page.evaluate("scrollY") + box["height"] <= height


def test_the_brief_prints_on_one_sheet_and_the_detail_unfolded(what_if):
    def sheets():
        return len(re.findall(rb"/Type /Page\b", what_if.page.pdf(format="Letter")))

    page = what_if.page
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert page.locator("details:not([open])").count() == 0
    page.evaluate("dispatchEvent(new Event('afterprint'))")
    assert page.locator("details[open]").count() == 0
    style = page.add_style_tag(content="#brief ~ * { display: none }")
    assert sheets() == 1
    style.evaluate("style => style.remove()")


def test_the_regions_sort_by_any_column(read, tmp_path, monkeypatch):
    # The page is also written as a large one would be, with its charts compressed.
    monkeypatch.setattr("kermack.report.page._MOST_PLAIN_CHARTS", 0)
    people = {"North": 9e6, "South": 2e5, "East": 1e6}
    parts = zip(people.items(), (0.04, -0.01, 0.02), strict=True)
    rows = pd.concat(counts(rate).assign(region=name, people=n) for (name, n), rate in parts)
    options = {"capacity": {"icu": 60}, "draws": 100}
    regions = kermack.forecast_counts(rows, by="region", population="people", **COLUMNS, **options)
    (tmp_path / "report.html").write_text(regions._page().html(), "utf-8")
    page, table = read(tmp_path).page, regions.table.set_index("region")
    week = rows.groupby("region").tail(7).groupby("region")["cases"].sum()
    for heading, values in {
        "Rt": table["rt"],
        "Per 100,000": week / table["population"] * 1e5,
        "beds in use": table["icu_now"] / table["icu_capacity"],
    }.items():
        for ascending in (False, True):
            page.locator("th button", has_text=re.compile(heading)).press("Enter")
            names = page.locator(".sortable td:first-child").all_inner_texts()
            assert names == list(values.sort_values(ascending=ascending).index)
        shown = page.locator("th[aria-sort]").evaluate(
            """th => [...th.closest("table").tBodies[0].rows]
                .map(row => row.cells[th.cellIndex].dataset.order)"""
        )
        assert list(map(float, shown)) == approx(sorted(values))
    assert page.locator(".sortable svg").count() == 3
    assert (
        page.locator("[type='application/gzip']").count() == page.locator(".chart svg").count() == 4
    )

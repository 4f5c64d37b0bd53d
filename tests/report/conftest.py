"""A headless Chromium, and a reader of reports in it."""

import shutil

import pytest

BROWSERS = ("chromium", "chromium-browser", "google-chrome", "chrome")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


class Reader:
    """An open report, with the errors and requests that it has made."""

    def __init__(self, browser, folder):
        self.folder, self.faults, self.requests = folder, [], []
        self.page = page = browser.new_page(viewport={"width": 1366, "height": 768}, offline=True)
        page.set_default_timeout(120_000)
        page.on("console", self._note)
        page.on("pageerror", lambda error: self.faults.append(str(error)))
        page.on("request", lambda request: self.requests.append(request.url))
        page.goto((folder / "report.html").as_uri())
        page.wait_for_selector("body[data-drawn]")

    def _note(self, note):
        if note.type in ("error", "warning"):
            self.faults.append(note.text)

    def settle(self):
        frames = "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"
        for _ in range(2):
            self.page.evaluate(frames)
        self.page.wait_for_function("() => !document.querySelector('[aria-busy]')")

    def slot(self, key):
        texts = set(self.page.locator(f"[data-slot={key}]").all_text_contents())
        assert len(texts) == 1
        return texts.pop()

    def lines(self):
        """The points of each line in the main chart, as (datum, height in pixels)."""
        self.settle()
        return self.page.locator(
            "#main-chart figure:visible .role-mark.mark-line path"
        ).evaluate_all(
            """paths => Object.fromEntries(paths.map(({__data__: item}) =>
                [item.datum.part, item.mark.items.map(point => [point.datum, point.y])]))"""
        )


@pytest.fixture(scope="module")
def read():
    """Opens the report in a folder."""
    path = next(filter(None, map(shutil.which, BROWSERS)), None)
    if path is None:
        pytest.skip("the report is not tried in a browser: there is no Chromium on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=path, args=QUIET)
        yield lambda folder: Reader(browser, folder)
        browser.close()

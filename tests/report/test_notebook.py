"""Results in a notebook, and the tutorial notebook."""

import shutil
from base64 import b64decode
from html.parser import HTMLParser
from xml.etree import ElementTree

import nbformat
from nbclient import NotebookClient

import kermack

MARKUP = '<script>alert("x")</script><b onclick="x">'


class Shown(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.images = set(), "", []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "img":
            self.images.append(ElementTree.fromstring(b64decode(dict(attributes)["src"][26:])))

    def handle_data(self, data):
        self.text += data


def test_a_users_text_stays_text_and_warnings_are_shown():
    counts = kermack.load("sir").simulate(days=30).series.query("variable == 'I'")
    study = kermack.Study(
        model="sir",
        title=MARKUP,
        description=MARKUP,
        labels={"beta": MARKUP, "ill": MARKUP},
        parameters={"beta": "uniform(0.1, 1)", "idle": "uniform(0, 1)"},
        observe={"ill": "poisson(I)"},
        data=counts[["time"]].assign(ill=counts["mean"].round()),
    )
    fit = study.fit(method="mle", starts=2)
    assert fit.warnings
    for thing, images in ((study, 1), (fit, 0), (fit.forecast(7, draws=50), 1)):
        shown = Shown(thing._repr_html_())
        assert MARKUP in shown.text and not shown.tags & {"script", "b"}
        assert [image.tag for image in shown.images] == ["{http://www.w3.org/2000/svg}svg"] * images
        assert all(warning in shown.text for warning in getattr(thing, "warnings", ()))


def test_the_tutorial_notebook_runs(root, tmp_path):
    shutil.copytree(root / "examples", tmp_path, dirs_exist_ok=True)
    notebook = nbformat.read(tmp_path / "tutorial.ipynb", as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in cells)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in cells for output in cell.outputs]
    results = [output.data for output in outputs if output.output_type == "execute_result"]
    assert len(results) == 13 and all("text/html" in result for result in results)
    assert kermack.load_fit(tmp_path / "results/tutorial/fit.kermack").summary["diagnostics"][
        "converged"
    ]
    assert (tmp_path / "results/tutorial/report.html").exists()

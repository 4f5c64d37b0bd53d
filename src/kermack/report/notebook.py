"""How studies, fits and results show in a notebook: plain HTML, with no script and no network."""

from base64 import b64encode
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
import vl_convert

from kermack.report.page import Page, template
from kermack.report.sections import title_of
from kermack.report.words import amount
from kermack.specification import Specification

MOST_ROWS = 30
_WIDTH = 620


def result_html(page: Page, charts: int = 1) -> str:
    """The findings and warnings of a report, with its first charts."""
    drawings = [
        (figure.title, vl_convert.vegalite_to_svg(figure.definition(_WIDTH)), figure.caption)
        for figure in page.figures[:charts]
        if not figure.small
    ]
    tables = [] if drawings else [table for section in page.sections for table in section.tables]
    if (sentence := page.brief.sentence) and sentence not in page.findings:
        page = replace(page, findings=[sentence, *page.findings])
    return page_html(
        page, drawings, tables[:1], '.write("results") saves the tables and the report.'
    )


def fit_html(
    specification: Specification,
    parameters: pd.DataFrame,
    kind: str,
    warnings: Sequence[str],
    alarm: str,
) -> str:
    table = pd.DataFrame(
        {"Parameter": title_of(specification, str(key)), "Estimate": amount(row["estimate"])}
        | {f"95% {kind} interval": f"{amount(row['lower'])} to {amount(row['upper'])}"}
        for key, row in parameters.iterrows()
    )
    subtitle = f"Fitted by {specification.fit.method}."
    page = Page(specification.schema.title, subtitle, (), warnings, (), alarm)
    return page_html(page, (), [table], ".plot() draws the fit; .forecast() looks ahead.")


def page_html(
    page: Page, drawings: Sequence[tuple[str, str, str]], tables: Sequence[pd.DataFrame], hint: str
) -> str:
    """A notebook view. `drawings` are (title, SVG, caption), shown as images to run nothing."""
    images = [(title, b64encode(svg.encode()).decode(), text) for title, svg, text in drawings]
    view = template("notebook.html", lstrip_blocks=False)
    return view.render(page=page, images=images, tables=tables, hint=hint, most_rows=MOST_ROWS)

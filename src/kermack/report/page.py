"""A report as plain parts, and its rendering as one page that works offline."""

import gzip
import json
import re
import textwrap
from base64 import b64encode
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import altair as alt
import jinja2
import pandas as pd
import vl_convert
from jinja2.utils import htmlsafe_json_dumps
from markupsafe import Markup

from kermack import progress
from kermack.errors import KermackError
from kermack.files import cache_folder, staged
from kermack.report.explorer import Explorer, Switch
from kermack.report.tables import holds_figures, order_of
from kermack.report.words import exact
from kermack.version import __version__

_INK, _GRID = "#33404d", "#e8ecf0"
_STYLE = {
    "font": "Helvetica Neue, Helvetica, Arial, Liberation Sans, sans-serif",
    "view": {"stroke": None},
    "axis": {
        "labelColor": _INK,
        "titleColor": _INK,
        "labelFontSize": 12,
        "titleFontSize": 12,
        "titleFontWeight": "normal",
        "gridColor": _GRID,
        "domainColor": "#9aa7b3",
        "tickColor": "#9aa7b3",
    },
    "legend": {"orient": "top", "labelFontSize": 12, "labelColor": _INK, "labelLimit": 330},
    "title": {"anchor": "start", "fontSize": 14, "color": "#16222e", "limit": 760},
}
_WIDE, _NARROW = 760, 280
_LETTERS_IN_NARROW = 40
# Beyond this many bytes, the charts of a page are compressed, so that it stays fit for email.
_MOST_PLAIN_CHARTS = 2_500_000


@dataclass(frozen=True)
class Figure:
    """A user's text may go in `title`, `caption` and a chart's data, never in a field name.

    On a page, the time zoom opens at the share `opens_at` of the time axis.
    """

    title: str
    chart: Any
    caption: str = ""
    small: bool = False
    opens_at: float = 0

    def sized(self, width: int | str | None = None) -> Any:
        return self.chart.properties(**self._frame(width))

    def _frame(self, width: int | str | None) -> dict[str, Any]:
        lines = textwrap.wrap(self.title, _LETTERS_IN_NARROW) if self.small else []
        return {
            "title": lines if len(lines) > 1 else self.title,
            "width": width or (_NARROW if self.small else _WIDE),
            "height": 190 if self.small else 300,
        }

    def definition(self, width: int | str | None = None) -> dict[str, Any]:
        definition = self.chart.to_dict(validate=False) | self._frame(width) | {"config": _STYLE}
        # Altair 5 names an older Vega-Lite than the one that draws, which then warns.
        version = vl_convert.get_vegalite_versions()[-1]
        definition["$schema"] = f"https://vega.github.io/schema/vega-lite/v{version}.json"
        if width == "container":
            definition["autosize"] = {"type": "fit-x", "contains": "padding"}
        return definition


@dataclass(frozen=True)
class Section:
    """A part of a page. `drawing` is trusted SVG; `folded` is (label, text) shown on a click.

    The tables of a `sortable` section sort by any column.
    """

    heading: str
    paragraphs: Sequence[str] = ()
    drawing: Markup | None = None
    figures: Sequence[Figure] = ()
    tables: Sequence[pd.DataFrame] = ()
    folded: Sequence[tuple[str, str]] = ()
    sortable: bool = False


@dataclass(frozen=True)
class KeyFigure:
    """A number for the first screen, with what it is and a `note` such as its interval."""

    label: str
    value: str
    note: str = ""


@dataclass(frozen=True)
class Brief:
    """The first screen of a page, and its first sheet in print.

    One of the `figures` shows at a time. Without any, the page's first figure is brought up. The
    `table` and `remarks` follow the chart. The page opens with the figure at `shown`.
    """

    sentence: str = ""
    key_figures: Sequence[KeyFigure] = ()
    figures: Sequence[Figure] = ()
    explorer: Explorer | None = None
    table: pd.DataFrame | None = None
    remarks: Sequence[str] = ()
    shown: int = 0


@dataclass
class Page:
    """A report. An `alarm` replaces the brief and findings, where they must not be relied on.

    The `brief` comes first, then the findings and `sections`, and last the `details`, folded.
    `background` is a heading and further findings. `description` is the study's own.
    """

    title: str
    subtitle: str
    findings: Sequence[str]
    warnings: Sequence[str]
    sections: Sequence[Section]
    alarm: str = ""
    background: tuple[str, Sequence[str]] | None = None
    brief: Brief = Brief()
    details: Sequence[Section] = ()
    description: str = ""

    def __post_init__(self) -> None:
        if self.alarm:
            told = self.alarm.splitlines()
            self.findings, self.background, self.brief = (), None, Brief()
            self.warnings = [warning for warning in self.warnings if warning not in told]

    @property
    def figures(self) -> list[Figure]:
        parts: list[Brief | Section] = [self.brief, *self.sections, *self.details]
        return [figure for part in parts for figure in part.figures]

    def html(self) -> str:
        page = self._with_main_figure()
        charts = {id(x): x.definition("container") for x in page.figures}
        texts = {key: json.dumps(x, separators=(",", ":")) for key, x in charts.items()}
        is_large = sum(map(len, texts.values())) > _MOST_PLAIN_CHARTS

        def embedded(figure: Figure) -> Markup:
            text = texts[id(figure)]
            if is_large:
                packed = b64encode(gzip.compress(text.encode(), 6, mtime=0)).decode()
                return Markup('<script type="application/gzip">{}</script>').format(packed)
            safe = htmlsafe_json_dumps(text, lambda dumped: dumped)
            return Markup('<script type="application/json">{}</script>').format(safe)

        parts = {"page": page, "embedded": embedded, "libraries": _libraries()}
        return template("page.html").render(version=__version__, **parts)

    def _with_main_figure(self) -> "Page":
        """The page with a chart in its brief, taken from the first section that has one."""
        at = next((i for i, section in enumerate(self.sections) if section.figures), None)
        if self.brief.figures or at is None:
            return self
        section, sections = self.sections[at], list(self.sections)
        main, *others = section.figures
        caption = main.caption or next(iter(section.paragraphs), "")
        rest = replace(section, figures=others)
        is_spent = not (
            others or rest.tables or rest.folded or set(rest.paragraphs) - {caption, ""}
        )
        sections[at : at + 1] = [] if is_spent else [rest]
        page = replace(self, sections=sections)
        page.brief = replace(self.brief, figures=[replace(main, caption=caption, small=False)])
        return page

    def export_charts(self, folder: Path, formats: Sequence[str]) -> None:
        if not formats:
            return
        folder.mkdir(exist_ok=True)
        with progress.bar("Saving charts", len(self.figures)) as advance:
            for number, figure in enumerate(self.figures, 1):
                for form in formats:
                    path = folder / f"{number:02}-{_slug(figure.title)}.{form}"
                    path.write_bytes(_converted(figure.definition(), form))
                advance(1)


@cache
def template(name: str, lstrip_blocks: bool = True) -> jinja2.Template:
    """One of this package's templates, which escapes all that it is given."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("kermack.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=lstrip_blocks,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters["slug"] = _slug
    environment.filters |= {"order": order_of, "exact": exact}
    environment.tests |= {"figures": holds_figures, "switch": lambda x: isinstance(x, Switch)}
    return environment.get_template(name)


def stacked(figures: Sequence[Figure]) -> Any:
    """Several figures as one Altair chart."""
    charts = [figure.sized(_WIDE) for figure in figures]
    scales: dict[str, Any] = dict.fromkeys(("color", "shape", "strokeDash"), "independent")
    chart = alt.vconcat(*charts).resolve_scale(**scales)
    return chart.properties(config=_STYLE)


def _converted(definition: dict[str, Any], form: str) -> bytes:
    if form == "svg":
        return vl_convert.vegalite_to_svg(definition).encode()
    if form == "png":
        return vl_convert.vegalite_to_png(definition, scale=2)
    return vl_convert.vegalite_to_pdf(definition)


@cache
def _libraries() -> Markup:
    """Vega, Vega-Lite and Vega-Embed. vl-convert takes seconds to bundle them, so they are kept."""
    kept = cache_folder() / f"vega-{metadata.version('vl-convert-python')}.js"
    with suppress(OSError):
        return Markup(kept.read_bytes().decode())
    # The snippet is optional, though vl-convert's type hints ask for it.
    bundle = vl_convert.javascript_bundle()  # type: ignore[call-arg]
    bundle = bundle.replace("</script", r"<\/script")
    with suppress(KermackError), staged(kept.parent) as scratch:
        (scratch / kept.name).write_bytes(bundle.encode())
    return Markup(bundle)


def _slug(text: str) -> str:
    return re.sub(r"[^a-z0-9]+", "-", text.lower())[:50].strip("-") or "chart"

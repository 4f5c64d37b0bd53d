"""The short table of outbreaks that were fitted together."""

from kermack.forecast.by_outbreak import is_summed, observed_columns, outbreak_table
from kermack.forecast.checks import Assessment
from kermack.forecast.projection import Projection
from kermack.inference.problem import Problem
from kermack.specification import Specification
from kermack.workflows.brief import Row, ranged

_MOST_ROWS = 10
_ENDS = (" lower", "", " upper")


def brief_table(
    specification: Specification, problem: Problem, projection: Projection, assessment: Assessment
) -> list[Row]:
    """Rt and the first column's forecast, for the outbreaks whose Rt is highest."""
    table, column = outbreak_table(problem, projection, assessment), observed_columns(problem)[0]
    table = table.sort_values("rt", ascending=False) if "rt" in table else table
    when = "in all to" if is_summed(problem, column) else "on"
    ahead = f"{specification.label(column)}, {when} {problem.timeline.label(projection.end)}"
    headings = {
        key: x for key, x in {"rt": "Rt", f"forecast {column}": ahead}.items() if key in table
    }
    rows: list[Row] = [["Outbreak", *headings.values()]]
    for row in table.head(_MOST_ROWS).to_dict("records"):
        rows.append([row["outbreak"], *(ranged([row[k + end] for end in _ENDS]) for k in headings)])
    if len(table) > _MOST_ROWS:
        rows.append([f"The other {len(table) - _MOST_ROWS} are in outbreaks.csv."])
    return rows

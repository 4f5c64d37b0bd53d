"""Each outbreak's own population, initial values, parameters and covariates.

Under [fit.outbreaks] a table holds one outbreak's values, and a text names the column that holds
every outbreak's: a column of `file`, whose rows are read into `table`, or else of the data.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from kermack.data import Counts
from kermack.errors import KermackError, suggest
from kermack.specification import Specification


def named_columns(specification: Specification) -> dict[str, str]:
    """The column that gives each value, by the name of what it sets."""
    entries = specification.fit.outbreaks.items()
    return {key: entry for key, entry in entries if isinstance(entry, str) and key != "file"}


def has_table(specification: Specification) -> bool:
    return isinstance(specification.fit.outbreaks.get("file"), str)


def with_first_values(specification: Specification, counts: Mapping[str, Counts]) -> Specification:
    """The study with the first value of each outbreak's columns written in, so that it is saved."""
    table = {
        key: {column: float(x.dropna().iloc[0]) for column, x in part.values.items() if x.count()}
        for key, part in counts.items()
    }
    entry = specification.fit.outbreaks | {"file": "the data", "table": table}
    document = specification.document.with_value(("fit", "outbreaks"), entry, "")
    document = replace(document, places=specification.document.places)
    fit = specification.fit.model_copy(update={"outbreaks": entry})
    return replace(specification, document=document, fit=fit)


def outbreak_values(
    specification: Specification, outbreaks: Collection[str]
) -> dict[str, dict[str, Any]]:
    """What each outbreak sets. A value given for it by name wins over a column's."""
    settings, document = specification.fit, specification.document
    given = {key: entry for key, entry in settings.outbreaks.items() if isinstance(entry, dict)}
    table = given.pop("table", {}) if has_table(specification) else {}
    for key in given:
        if key not in outbreaks:
            cause = f"'{key}' is not a value of the column '{settings.by}'."
            raise document.error(("fit", "outbreaks", key), cause, suggest(key, outbreaks))
    values = {outbreak: dict(given.get(outbreak, {})) for outbreak in outbreaks}
    for key, column in named_columns(specification).items():
        for outbreak, own in values.items():
            if key not in own and column not in table.get(outbreak, {}):
                remedy = "Fill it in." if outbreak in table else suggest(outbreak, table)
                cause = f"'{outbreak}' has no '{column}' in {settings.outbreaks.get('file')}."
                raise document.error(("fit", "outbreaks", key), cause, remedy)
            own.setdefault(key, table.get(outbreak, {}).get(column))
    return values


def outbreak_study(
    specification: Specification, outbreak: str, values: Mapping[str, Any]
) -> Specification:
    """The study of one outbreak alone, with its own values and covariates."""
    document = specification.document
    parameters = document.content.get("parameters", {})
    covariates = {}
    for key, parameter in specification.model.parameters.items():
        if parameter.by_outbreak and key in parameters and key not in values:
            series = parameters[key]["series"]
            if outbreak not in series:
                cause = f"'{key}' has no values for the outbreak '{outbreak}'."
                raise KermackError(cause, suggest(outbreak, series), parameter.place)
            covariates[key] = parameters[key] | {"series": series[outbreak]}
    if covariates:
        content = document.content | {"parameters": parameters | covariates}
        specification = Specification.of(replace(document, content=content), specification.frame)
    try:
        return specification.with_values(values)
    except KermackError as error:
        cause = f"in the outbreak '{outbreak}', {error.cause}"
        raise document.error(("fit", "outbreaks", outbreak), cause, error.remedy) from None

"""Several outbreaks as one model: a copy of the compartments for each, under shared parameters."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial

import pandas as pd

from kermack.data import Counts
from kermack.engine.dynamics import initial_state
from kermack.errors import KermackError, Place
from kermack.model.formulas.expressions import name, substitute, total
from kermack.model.formulas.groups import split_name
from kermack.model.formulas.noise import separating
from kermack.model.model import Model
from kermack.model.parameters import Parameter


def own_name(key: str, outbreak: str) -> str:
    return f"{key}[{outbreak}]"


def own_part(model: Model, outbreak: str, own: Collection[str]) -> Model:
    """One outbreak's copy of the model, whose `own` parameters are outbreak-specific."""
    model = model.rewritten(separating(outbreak, even_shared=True)) if model.noises else model
    covariates = [key for key, parameter in model.parameters.items() if parameter.column]
    keys = [*model.compartments, *model.flows, *own, *covariates]
    named = partial(own_name, outbreak=outbreak)
    names = {key: named(key) for key in keys}
    rewritten = partial(substitute, by_name={key: name(new) for key, new in names.items()})
    initial, whole = initial_state(model, whole=False), initial_state(model, whole=True)
    return replace(
        model,
        strata=None,
        unstratified=None,
        population=rewritten(model.population),
        compartments={
            names[key]: replace(
                compartment,
                name=names[key],
                initial=rewritten(initial[key]),
                whole=rewritten(whole[key]),
            )
            for key, compartment in model.compartments.items()
        },
        flows={
            names[key]: replace(flow, rate=rewritten(flow.rate)).renamed(named)
            for key, flow in model.flows.items()
        },
        parameters={
            names.get(key, key): replace(
                parameter.rewritten(rewritten) if parameter.parents else parameter,
                name=names.get(key, key),
                column=parameter.column and named(parameter.column),
            )
            for key, parameter in model.parameters.items()
        },
        derived={named(key): rewritten(formula) for key, formula in model.derived.items()},
        observations={
            named(key): replace(
                seen, column=named(key), arguments=tuple(map(rewritten, seen.arguments))
            )
            for key, seen in model.observations.items()
        },
    )


def joined_model(parts: Collection[Model]) -> Model:
    """One model that holds the parts of all outbreaks."""
    _check_shared(parts)
    tables = ("compartments", "flows", "parameters", "derived", "observations")
    return replace(
        next(iter(parts)),
        population=total(part.population for part in parts),
        **{  # type: ignore[arg-type]
            table: {key: x for part in parts for key, x in getattr(part, table).items()}
            for table in tables
        },
    )


def _check_shared(parts: Collection[Model]) -> None:
    """Refuses a shared parameter whose prior or value is set by what differs between outbreaks."""
    first: dict[str, Parameter] = {}
    for part in parts:
        for key, parameter in part.parameters.items():
            if first.setdefault(key, parameter).values != parameter.values:
                raise KermackError(
                    f"'{key}' is shared by all outbreaks, but depends on what is each one's own.",
                    f'Add "{split_name(key)[0]}" to own under [fit].',
                    parameter.place,
                )


def joined_counts(counts: Mapping[str, Counts], has_start: bool, unit: float) -> Counts:
    """The counts of all outbreaks side by side, a column for each outbreak and series.

    Dated outbreaks that begin on different days are each timed from their own time 0.
    """
    first = next(iter(counts.values()))
    if len({part.interval for part in counts.values()}) > 1:
        spacings = ", ".join(f"{key}: {part.interval:g}" for key, part in counts.items())
        raise KermackError(
            f"the outbreaks' rows are not equally far apart ({spacings}).",
            "Give them all the same interval, such as days or weeks.",
            Place(first.name),
        )
    dated = isinstance(first.values.index, pd.DatetimeIndex)
    numbered = dated and not has_start and len({c.values.index[0] for c in counts.values()}) > 1
    scale = unit if numbered else 1.0

    def side_by_side(table: str, divisor: float) -> pd.DataFrame:
        frames = []
        for outbreak, part in counts.items():
            frame = getattr(part, table).reindex(part.values.index)
            frame = frame.rename(columns=partial(own_name, outbreak=outbreak))
            if numbered:
                frame.index = ((frame.index - frame.index[0]).days + part.interval) / unit
            frames.append(frame / divisor)
        return pd.concat(frames, axis=1, sort=True).rename_axis("time")

    def messages(kind: str) -> tuple[str, ...]:
        return tuple(f"{key}: {text}" for key, c in counts.items() for text in getattr(c, kind))

    timing = ("Time counts from one interval before each outbreak's own first row.",) * numbered
    return Counts(
        side_by_side("values", 1),
        side_by_side("spans", scale),
        first.interval / scale,
        (*timing, *messages("notes")),
        messages("warnings"),
        first.name,
        first.digest,
        cumulative=tuple(own_name(c, key) for key, part in counts.items() for c in part.cumulative),
        lower=side_by_side("lower", 1),
        upper=side_by_side("upper", 1),
    )

"""What the scenarios are compared by: the peaks of some quantities, and the totals of others."""

from collections.abc import Mapping, Sequence

from kermack.errors import suggest
from kermack.model.formulas.expressions import Expression
from kermack.model.infections import find_infections
from kermack.model.language.document import Document
from kermack.model.model import Model
from kermack.policy.deaths import find_deaths, sum_of

INFECTIONS, INFECTIOUS = "infections", "infectious"


def peaks_of(model: Model, limits: Mapping[str, float]) -> dict[str, Expression | None]:
    """What has a limit, or else the infectious. An observed column has no formula here."""
    if limits:
        variables = model.variables
        return {key: None if key in model.observations else variables[key] for key in limits}
    plain = model.unstratified or model
    carriers = plain.of_people(sorted(set().union(*find_infections(plain).values())))
    return {INFECTIOUS: sum_of(model, carriers)} if carriers else {}


def totals_of(
    document: Document, model: Model, chosen: Sequence[str] | None
) -> dict[str, Expression]:
    """Infections, and the `chosen` counts of flows or else deaths."""
    plain = model.unstratified or model
    infections = plain.of_people(find_infections(plain))
    totals = {INFECTIONS: sum_of(model, infections)} if infections else {}
    if chosen is None:
        return totals | find_deaths(document, model)
    known = model.variables | {key: stream.mean for key, stream in model.observations.items()}
    for key in chosen:
        if key not in known or not model.flows_in(known[key]):
            cause = f"'{key}' is not a flow or a formula of flows, so it has no total."
            raise document.error(("scenarios", "totals"), cause, suggest(key, plain.flows))
        totals[key] = known[key]
    return totals

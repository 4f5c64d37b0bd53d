"""Parts of a formula that speak of groups or delays. None is left in a model that can be run."""

from collections.abc import Iterable, Mapping, Sequence

from kermack.model.formulas.expressions import Expression

MET = "@met"
DELAYED, LIST = "@delayed", "@list"
_BY, _IN, _CALL, _KEYWORD = "@by ", "@in ", "@call ", "@keyword "


def by_group(axis: int, values: Iterable[Expression]) -> Expression:
    """A value for each group of one dimension."""
    return Expression(f"{_BY}{axis}", tuple(values))


def within(labels: Sequence[str], quantity: Expression) -> Expression:
    """`quantity[labels]`."""
    return Expression(_IN + ",".join(labels), (quantity,))


def met(people: Expression) -> Expression:
    return Expression(MET, (people,))


def axis_of(node: Expression) -> int | None:
    return int(node.operation.removeprefix(_BY)) if node.operation.startswith(_BY) else None


def labels_of(node: Expression) -> list[str]:
    return node.operation.removeprefix(_IN).split(",") if node.operation.startswith(_IN) else []


def call(
    head: str, positional: Iterable[Expression], keywords: Mapping[str, Expression]
) -> Expression:
    """`delayed(...)`, or a distribution among its arguments, as it was written."""
    named = (Expression(_KEYWORD + key, (value,)) for key, value in keywords.items())
    return Expression(DELAYED if head == "delayed" else _CALL + head, (*positional, *named))


def called(node: Expression) -> str | None:
    """The head of a call that `call` has kept."""
    if node.operation == DELAYED:
        return "delayed"
    return node.operation.removeprefix(_CALL) if node.operation.startswith(_CALL) else None


def keyword_of(node: Expression) -> str | None:
    return node.operation.removeprefix(_KEYWORD) if node.operation.startswith(_KEYWORD) else None

"""The chain rule on formulas, in forward and in reverse mode, from one table of derivatives."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

from kermack.model.formulas.expressions import ZERO, Expression, apply, walk

# Constant between their jumps.
_FLAT = frozenset({"less", "at_most", "equal", "floor"})
_SELECTING = frozenset({"ifelse", "min", "max"})


def variation(x: Expression, factor: Expression) -> Expression:
    """A formula that is 0, and has `factor` times the derivative of `x`."""
    return Expression("variation", (x, factor))


def differentiable_arguments(node: Expression) -> range:
    """The positions of the arguments through which a derivative passes."""
    if node.operation in _FLAT:
        return range(0)
    if node.operation == "variation":
        return range(1)
    return range(node.operation == "ifelse", len(node.arguments))


def _scaled(node: Expression, i: int, seed: Expression, guarded: bool) -> Expression:
    """`seed` times the derivative of `node` in its argument i.

    If `guarded`, a seed of 0 gives 0 whatever the derivative, which in a branch that is not taken
    may be infinite or not a number.
    """
    a, b = node.arguments[0], node.arguments[-1]
    match node.operation, i:
        case ("add", _) | ("subtract", 0):
            return seed
        case "subtract", 1:
            return -seed
        case "ifelse", _:
            return apply("ifelse", a, *((seed, 0) if i == 1 else (0, seed)))
        case "min" | "max", _:
            first = apply("at_most", *((a, b) if node.operation == "min" else (b, a)))
            return apply("ifelse", first, *((0, seed) if i else (seed, 0)))
        case "abs", _:
            return apply("ifelse", apply("less", a, 0), -seed, seed)
        case "multiply" | "variation", _:
            product = seed * node.arguments[1 - i]
        case "divide" | "per", _:
            product = seed / b if node.operation == "divide" else apply("ifelse", b, seed / b, 0)
            product = -(product * node) if i else product
        # Powers and roots are taken as flat at 0, where they may be infinitely steep.
        case "power", 0:
            product = seed * b * apply("ifelse", a, node / a, apply("equal", b, 1))
        case "power", 1:
            product = seed * apply("ifelse", node, node * apply("log", a), 0)
        case "sqrt", _:
            product = apply("ifelse", node, 0.5 * seed / node, 0)
        case "exp", _:
            product = seed * node
        case "expm1", _:
            product = seed * (node + 1)
        case "log", _:
            product = seed / a
        case "log1p", _:
            product = seed / (1 + a)
        case "lgamma", _:
            product = seed * Expression("digamma", (a,))
        case "sin", _:
            product = seed * apply("cos", a)
        case "cos", _:
            product = -(seed * apply("sin", a))
        case _:
            raise NotImplementedError(f"{node.operation} has no derivative")
    return apply("ifelse", seed, product, 0) if guarded else product


def _plus(total: Expression, term: Expression) -> Expression:
    is_negation = term.operation == "subtract" and term.arguments[0] is ZERO
    return total - term.arguments[1] if is_negation else total + term


def active_parts(nodes: Iterable[Expression], leaves: Collection[Expression]) -> set[Expression]:
    """Those of `nodes`, as `walk` orders them, that have a derivative in any of `leaves`."""
    active = set()
    for node in nodes:
        if node in leaves or any(
            node.arguments[i] in active for i in differentiable_arguments(node)
        ):
            active.add(node)
    return active


def forward_mode(
    roots: Iterable[Expression], tangents: Mapping[Expression, Expression], guarded: bool = True
) -> list[Expression]:
    """The derivative of each root along the direction that `tangents` gives for some names."""
    roots, found = list(roots), dict(tangents)
    for node in walk(*roots):
        for i in differentiable_arguments(node):
            if (tangent := found.get(node.arguments[i], ZERO)) is not ZERO:
                found[node] = _plus(found.get(node, ZERO), _scaled(node, i, tangent, guarded))
    return [found.get(root, ZERO) for root in roots]


def reverse_mode(
    seeds: Iterable[tuple[Expression, Expression]],
    leaves: Collection[Expression],
    guarded: bool = True,
) -> dict[Expression, Expression]:
    """The derivative, in each of `leaves` that it has one in, of a sum of roots times their seeds.

    Unless all parts are `guarded`, only those that a selection may leave out are.
    """
    adjoints: dict[Expression, Expression] = defaultdict(lambda: ZERO)
    for root, seed in seeds:
        adjoints[root] += seed
    nodes, selected = walk(*adjoints), set[Expression]()
    active = active_parts(nodes, leaves)
    for node in reversed(nodes):
        if node not in active or node not in adjoints:
            continue
        for i in differentiable_arguments(node):
            if (argument := node.arguments[i]) in active:
                term = _scaled(node, i, adjoints[node], guarded or node in selected)
                adjoints[argument] = _plus(adjoints[argument], term)
                if node in selected or node.operation in _SELECTING:
                    selected.add(argument)
    return {node: adjoints[node] for node in nodes if node in leaves and node in adjoints}

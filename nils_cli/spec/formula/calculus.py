"""Pointwise derivatives, by the chain rule along the graph. A jump has no derivative here."""

import math
from functools import cache

from nils_cli.spec.formula.algebra import simplify
from nils_cli.spec.formula.graph import ONE, ZERO, Node, apply, postorder, substitute, variable
from nils_cli.spec.formula.parsing import parse

_SLOPES = {
    "negate": "-1",
    "sin": "cos(t)",
    "cos": "-sin(t)",
    "tan": "1 + tan(t)^2",
    "asin": "(1 - t^2)^-0.5",
    "acos": "-(1 - t^2)^-0.5",
    "atan": "1/(1 + t^2)",
    "sinh": "cosh(t)",
    "cosh": "sinh(t)",
    "tanh": "cosh(t)^-2",
    "asinh": "(t^2 + 1)^-0.5",
    "acosh": "(t^2 - 1)^-0.5",
    "atanh": "1/(1 - t^2)",
    "exp": "exp(t)",
    "log": "1/t",
    "log10": "1/log(10)/t",
    "log2": "1/log(2)/t",
    "erf": f"{2 / math.sqrt(math.pi)!r}*exp(-t^2)",
    "abs": "sign(t)",
    "sign": "0",
    "floor": "0",
    "ceil": "0",
}
_MAY_STAY_ZERO = frozenset({"min", "max", "where", "abs", "sign", "floor", "ceil"})


def differentiate(root: Node, name: str) -> Node:
    derivatives: dict[Node, Node] = {}
    may_stay_zero: set[Node] = set()
    for node in postorder(root):
        if node.operation in _MAY_STAY_ZERO or not may_stay_zero.isdisjoint(node.operands):
            may_stay_zero.add(node)
        if name not in node.variables or node.is_condition:
            derivatives[node] = ZERO
        elif not node.operands:
            derivatives[node] = ONE
        else:
            derivatives[node] = _chain_rule(node, [derivatives[o] for o in node.operands])
            if _is_root(node) and _without_abs(node.operands[0]) in may_stay_zero:
                # Where max(0, x)^0.5 is flat, the chain rule gives infinity times 0.
                flat = apply("==", node.operands[0], 0)
                derivatives[node] = apply("where", flat, 0, derivatives[node])
    return simplify(derivatives[root])


def _is_root(node: Node) -> bool:
    exponent = node.operands[-1].value
    return node.operation == "^" and (exponent is None or 0 < exponent < 1)


def _without_abs(node: Node) -> Node:
    return node.operands[0] if node.operation == "abs" else node


@cache
def _slope(operation: str) -> Node:
    return parse(_SLOPES[operation], variable)


def _chain_rule(node: Node, inner: list[Node]) -> Node:
    a, b, da, db = node.operands[0], node.operands[-1], inner[0], inner[-1]
    match node.operation:
        case "+" | "-":
            return apply(node.operation, da, db)
        case "*":
            return apply("+", apply("*", da, b), apply("*", a, db))
        case "/":
            return apply("-", apply("/", da, b), apply("/", apply("*", a, db), apply("^", b, 2)))
        case "^":
            by_base = apply("*", b, apply("^", a, apply("-", b, 1)))
            by_exponent = apply("*", node, apply("log", a))
            return apply("+", _times(by_base, da), _times(by_exponent, db))
        case "atan2" | "phi":
            turning = apply("-", apply("*", b, da), apply("*", a, db))
            return apply("/", turning, apply("+", apply("^", a, 2), apply("^", b, 2)))
        case "min":
            return apply("where", apply("<=", a, b), da, db)
        case "max":
            return apply("where", apply("<=", b, a), da, db)
        case "where":
            return apply("where", a, inner[1], db)
    return _times(substitute(_slope(node.operation), {variable("t"): a}), da)


def _times(outer: Node, inner: Node) -> Node:
    """Zero with `inner`, even where `outer` is a constant NaN such as log(-2)."""
    return ZERO if inner is ZERO else apply("*", outer, inner)

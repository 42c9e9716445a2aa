"""From prepared SymPy expressions to nodes of the scalar graph."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce

import sympy as sp

from nlfgen.codegen.graph import Graph, Node

_NAMES = {"Abs": "fabs", "ceiling": "ceil", "gamma": "tgamma", "loggamma": "lgamma"}


class Lowering:
    """Turns expressions into nodes, given a node for each symbol."""

    def __init__(self, graph: Graph, bindings: Mapping[sp.Symbol, Node]) -> None:
        self.graph = graph
        self._known: dict[sp.Basic, Node] = dict(bindings)

    def __call__(self, expr: sp.Basic) -> Node:
        expr = sp.sympify(expr)
        if expr not in self._known:
            self._known[expr] = self._lower(expr)
        return self._known[expr]

    def _lower(self, expr: sp.Basic) -> Node:
        g = self.graph
        if expr in (sp.true, sp.false):
            return g.truth(bool(expr))
        if expr.is_Number or expr.is_NumberSymbol:
            return g.node(float(expr))
        if isinstance(expr, sp.Piecewise):
            result = self(expr.args[-1][0])
            for value, condition in reversed(expr.args[:-1]):
                result = g.select(self(condition), self(value), result)
            return result
        a = [self(arg) for arg in expr.args]
        name = type(expr).__name__
        if expr.is_Add:
            return g.total(a)
        if expr.is_Mul:
            return reduce(g.multiply, a)
        if expr.is_Pow:
            if expr.exp.is_Integer:
                return a[0] ** int(expr.exp)
            if (2 * expr.exp).is_Integer:
                return g.call("sqrt", a[0]) ** int(2 * expr.exp)
            return g.call("pow", *a)
        if expr.is_Relational:
            if expr.rel_op in (">", ">="):
                return g.compare(expr.rel_op.replace(">", "<"), a[1], a[0])
            return g.compare(expr.rel_op, *a)
        if name in ("And", "Or", "Not"):
            return g.all(a) if name == "And" else g.any(a) if name == "Or" else ~a[0]
        if name in ("Min", "Max"):
            return reduce(g.minimum if name == "Min" else g.maximum, a)
        if name == "sign":
            return g.select(a[0] > 0, 1, g.select(a[0] < 0, -1, a[0]))
        if name == "Heaviside":
            return g.select(a[0] > 0, 1, g.select(a[0] < 0, 0, a[0] + a[1]))
        if name == "Mod":
            return a[0] - a[1] * g.call("floor", a[0] / a[1])
        return g.call(_NAMES.get(name, name.lower()), *a)

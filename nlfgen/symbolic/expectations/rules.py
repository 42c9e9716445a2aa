"""Writes an expression as a series of atoms, where that can be done."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import reduce

import sympy as sp

from nlfgen.symbolic.elementary import expm1
from nlfgen.symbolic.expectations import atoms
from nlfgen.symbolic.expectations.atoms import ONE, Atom, NoClosedForm, Series, added, scaled
from nlfgen.symbolic.expectations.corners import Bound, Gate, Ramp, Stair, Window
from nlfgen.symbolic.expectations.forms import (
    Form,
    States,
    affine_form,
    affine_terms,
    tidy,
    varies,
)
from nlfgen.symbolic.guards import has_partial
from nlfgen.symbolic.special import Held
from nlfgen.symbolic.trees import branches, parts, remembered, symbols_in, transform

SWITCHES = (sp.Piecewise, sp.Abs, sp.sign, sp.Heaviside, sp.Min, sp.Max)
HIGHEST_POWER = 64
Cases = list[tuple[sp.Expr, sp.Basic]]  # values and conditions; the first that holds is taken


@remembered
def closed_form(expr: sp.Expr, states: States, most_atoms: int) -> Series:
    """The series, with its windows split into gates and ramps. Raises NoClosedForm."""
    series = _Reader(states, most_atoms).series(expr)
    return atoms.collected(term for item in series.items() for term in _split_window(*item))


def _split_window(atom: Atom, coefficient: sp.Expr) -> Iterator[tuple[Atom, sp.Expr]]:
    """A piece is its polynomial if the mean lies in it, plus what changes beyond each end.

    The changes of neighbouring pieces then cancel here, not in floating point, and all that is left
    of a corner fades with the Gaussian's tail.
    """
    window = atom.corner
    if not isinstance(window, Window):
        yield atom, coefficient
        return
    yield atom._replace(corner=Gate(window)), coefficient
    along = [(form, p) for form, p in atom.powers if form.direction == window.direction]
    across = tuple(power for power in atom.powers if power not in along)
    for bound, is_end in window.ends():
        taylor = {0: coefficient if bound.lower else -coefficient}  # in powers of u − edge
        for form, p in along:
            at_edge = tidy(form.scale * bound.edge + form.offset)
            taylor = atoms.collected(
                (j + k, earlier * math.comb(p, k) * form.scale**k * at_edge ** (p - k))
                for j, earlier in taylor.items()
                for k in range(p + 1)
            )
        for power, jump in taylor.items():
            yield Atom(across, corner=Ramp(window.direction, bound.edge, power)), _if(is_end, jump)


def _if(condition: sp.Basic, value: sp.Expr) -> sp.Expr:
    if condition in (sp.true, sp.false):
        return value if condition else sp.S.Zero
    return branches([(value, condition), (sp.S.Zero, sp.true)])


def cases(switch: sp.Expr) -> Cases:
    if isinstance(switch, sp.Piecewise):
        return [tuple(pair) for pair in switch.args]
    u, *rest = switch.args
    if isinstance(switch, (sp.Min, sp.Max)):
        rival = switch.func(*rest, evaluate=False) if len(rest) > 1 else rest[0]
        lead = u - rival if isinstance(switch, sp.Max) else rival - u
        return [(u, sp.Ge(lead, 0, evaluate=False)), (rival, sp.true)]
    above, below = sp.Gt(u, 0, evaluate=False), sp.Lt(u, 0, evaluate=False)
    if isinstance(switch, sp.Abs):
        return [(-u, below), (u, sp.true)]
    low, middle = (sp.S.NegativeOne, sp.S.Zero) if isinstance(switch, sp.sign) else (0, rest[0])
    return [(sp.S.One, above), (sp.sympify(low), below), (middle, sp.true)]


class _Reader:
    def __init__(self, states: States, most_atoms: int) -> None:
        self.states, self.most_atoms = states, most_atoms
        self._known: dict[sp.Expr, Series] = {}
        self._tests = 0

    def series(self, expr: sp.Expr) -> Series:
        if expr not in self._known:
            self._known[expr] = self._bounded(self._read(expr))
        return self._known[expr]

    def _bounded(self, series: Series) -> Series:
        if len(series) > self.most_atoms:
            raise NoClosedForm
        return series

    def _product(self, a: Series, b: Series) -> Series:
        if len(a) * len(b) > 8 * self.most_atoms:
            raise NoClosedForm
        return self._bounded(atoms.multiplied(a, b))

    def _form(self, expr: sp.Expr) -> Form:
        if (form := affine_form(expr, self.states)) is None:
            raise NoClosedForm
        return form

    def _read(self, expr: sp.Expr) -> Series:
        if expr.is_Add:
            form, others = affine_terms(expr, self.states)
            return added(atoms.linear(form), *map(self.series, others))
        if (whole := affine_form(expr, self.states)) is not None:
            return atoms.linear(whole)
        if expr.is_Mul:
            return reduce(self._product, map(self.series, expr.args))
        if expr.is_Pow:
            base, exponent = expr.args
            if exponent.is_Integer and 0 < exponent <= HIGHEST_POWER:
                return reduce(self._product, [self.series(base)] * int(exponent))
            if not varies(base, self.states) and base.is_positive:
                return atoms.exponential(self._form(exponent).times(sp.log(base)))
            raise NoClosedForm
        if isinstance(expr, Held):
            return self.series(expr.args[0])
        if isinstance(expr, SWITCHES):
            return added(*(self._piece(value, where) for value, where in self._pieces(expr)))
        if isinstance(expr, (sp.floor, sp.ceiling, sp.Mod)):
            return self._stairs(expr)
        return self._smooth(expr)

    def _smooth(self, expr: sp.Expr) -> Series:
        if not isinstance(expr, (sp.sin, sp.cos, sp.exp, expm1, sp.sinh, sp.cosh)):
            raise NoClosedForm
        form = self._form(expr.args[0])
        if isinstance(expr, (sp.sin, sp.cos)):
            return atoms.wave(isinstance(expr, sp.sin), form)
        rising = atoms.exponential(form)
        if isinstance(expr, (sp.exp, expm1)):
            return added(rising, {ONE: sp.S.NegativeOne} if isinstance(expr, expm1) else {})
        falling = scaled(atoms.exponential(form.times(-1)), -1 if isinstance(expr, sp.sinh) else 1)
        return scaled(added(rising, falling), sp.S.Half)

    def _stairs(self, expr: sp.Expr) -> Series:
        u = expr.args[0]
        if isinstance(expr, sp.ceiling):
            return scaled(self.series(sp.floor(-u, evaluate=False)), -1)
        if isinstance(expr, sp.Mod):
            if varies(period := expr.args[1], self.states):
                raise NoClosedForm
            turns = self.series(sp.floor(u / period, evaluate=False))
            return added(self.series(u), scaled(turns, -period))
        form = self._form(u)
        return {Atom(corner=Stair(form.direction.times(form.scale), form.offset, expr)): sp.S.One}

    # Switches

    def _pieces(self, switch: sp.Expr) -> Iterator[tuple[sp.Expr, Series]]:
        """Each value, and the indicator of where it is taken."""
        left: Series = {ONE: sp.S.One}
        for value, condition in cases(switch):
            yield value, self._product(left, self._indicator(condition, True))
            left = self._product(left, self._indicator(condition, False))

    def _piece(self, value: sp.Expr, where: Series) -> Series:
        """What a condition on parameters guards must not be evaluated where it fails."""
        pieces = []
        for window, weight in where.items():
            piece = self._product(self.series(value), {window: sp.S.One})
            if symbols_in(weight):
                if any(map(_may_be_undefined, piece)):
                    raise NoClosedForm
                taken = sp.Gt(weight, 0, evaluate=False)
                piece = {a: _if(taken, c) if has_partial(c) else c for a, c in piece.items()}
            pieces.append(scaled(piece, weight))
        return added(*pieces)

    def _indicator(self, condition: sp.Basic, holds: bool) -> Series:
        """1 where the condition holds (or fails), as a sum of windows that do not overlap."""
        if not varies(condition, self.states):
            if condition.is_Relational and not symbols_in(condition):
                condition = condition.func(*condition.args)
            if condition in (sp.true, sp.false):
                return {ONE: sp.S.One} if bool(condition) == holds else {}
            values = sp.Integer(holds), sp.Integer(not holds)
            return {ONE: branches([(values[0], condition), (values[1], sp.true)])}
        if isinstance(condition, sp.Not):
            return self._indicator(condition.args[0], not holds)
        if condition.is_Relational:
            kind = type(condition) if holds else _OPPOSITE[type(condition)]
            return self._compared(condition.lhs - condition.rhs, kind)
        if not isinstance(condition, (sp.And, sp.Or)):
            raise NoClosedForm
        decisive = isinstance(condition, sp.Or)  # one argument of this value settles it
        undecided: Series = {ONE: sp.S.One}
        decided: Series = {}
        for arg in condition.args:
            decided = added(decided, self._product(undecided, self._indicator(arg, decisive)))
            undecided = self._product(undecided, self._indicator(arg, not decisive))
        return decided if holds == decisive else undecided

    def _compared(self, level: sp.Expr, kind: type) -> Series:
        """The indicator of `level` compared with zero."""
        self._tests += 1
        if self._tests > 8 * self.most_atoms:
            raise NoClosedForm
        form = affine_form(level, self.states)
        if form is None:
            found = [p for p in parts(level) if isinstance(p, SWITCHES) and varies(p, self.states)]
            if not found:
                raise NoClosedForm
            outcomes = []
            for value, where in self._pieces(found[0]):
                settled = transform(level, lambda part: value if part == found[0] else part)
                outcomes.append(self._product(where, self._compared(settled, kind)))
            return added(*outcomes)
        if form.is_constant:
            return self._indicator(kind(form.offset, 0, evaluate=False), True)
        if kind is sp.Ne:
            return added(self._compared(level, sp.Lt), self._compared(level, sp.Gt))
        return {Atom(corner=_half_line(form, kind)): sp.S.One}


_OPPOSITE = {sp.Lt: sp.Ge, sp.Ge: sp.Lt, sp.Gt: sp.Le, sp.Le: sp.Gt, sp.Eq: sp.Ne, sp.Ne: sp.Eq}


def _half_line(form: Form, kind: type) -> Window | None:
    # A factor whose sign is not known stays in the direction.
    known, unknown = form.scale.as_independent(*symbols_in(form.scale), as_Add=False)
    if not symbols_in(form.scale):
        known, unknown = form.scale, sp.S.One
    elif unknown.could_extract_minus_sign():
        known, unknown = -known, -unknown
    edge, rising = tidy(-form.offset / known), bool(known > 0)
    sides = (True, False) if kind is sp.Eq else ((kind in (sp.Gt, sp.Ge)) == rising,)
    bounds = [Bound(edge, lower, kind in (sp.Lt, sp.Gt)) for lower in sides]
    return Window.of(form.direction.times(unknown), bounds)


def _may_be_undefined(atom: Atom) -> bool:
    """Whether some value of the parameters leaves one of its forms without a value."""
    forms = [form.expr for form in atom.forms]
    if isinstance(atom.corner, Stair):
        forms.append(atom.corner.written)
    elif isinstance(atom.corner, Window):
        forms += [atom.corner.direction.expr, *(bound.edge for bound in atom.corner.bounds)]
    return any(map(has_partial, forms))

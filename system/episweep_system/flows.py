"""Pairs the losses of one state with the gains of another, to find the flows between them."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Set
from typing import NamedTuple

import sympy as sp

Terms = list[tuple[sp.Symbol, sp.Expr]]
"""States, each with a constant coefficient."""


class Flow(NamedTuple):
    source: sp.Symbol | None
    """None for what comes from outside, such as births."""
    target: sp.Symbol | None
    """None for what leaves, such as deaths."""
    rate: sp.Expr


def find_flows(
    rates: Mapping[sp.Symbol, sp.Expr], time: sp.Symbol, accumulators: Set[int]
) -> tuple[Flow, ...]:
    """The flows that add up to these rates, however their terms are bracketed."""
    moving, states = {time, *rates}, list(rates)
    gains: dict[sp.Expr, Terms] = defaultdict(list)
    losses: dict[sp.Expr, Terms] = defaultdict(list)
    # An accumulator may only count a flow, so the other states have the first claim to it.
    for i in sorted(range(len(states)), key=lambda i: i in accumulators):
        for coefficient, product in _terms(rates[states[i]], moving):
            if is_negative(coefficient):
                losses[product].append((states[i], -coefficient))
            else:
                gains[product].append((states[i], coefficient))
    return tuple(
        Flow(source, target, coefficient * product)
        for product in gains | losses
        for source, target, coefficient in _pair(losses[product], gains[product])
    )


def is_negative(coefficient: sp.Expr) -> bool:
    """Whether it is below 0 when every parameter, and every function of them, is small and positive."""
    unknowns = coefficient.atoms(sp.Symbol, sp.Function)
    return bool(coefficient.xreplace(dict.fromkeys(unknowns, sp.Rational(1, 17))).is_negative)


def _terms(e: sp.Expr, moving: Set[sp.Symbol]) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """Multiply out sums into coefficients and products that move. A fraction such as 1 - p stays whole."""
    for term in sp.Add.make_args(e):
        factors = list(sp.Mul.make_args(term))
        for i, factor in enumerate(factors):
            if factor.is_Add and (factor.free_symbols & moving or not _is_fraction(factor)):
                others = sp.Mul(*factors[:i], *factors[i + 1 :])
                for part in factor.args:
                    yield from _terms(part * others, moving)
                break
        else:
            varying, constant = sp.sift(factors, lambda f: bool(f.free_symbols & moving), binary=True)
            if term != 0:
                yield sp.Mul(*constant), sp.Mul(*varying)


def _is_fraction(total: sp.Expr) -> bool:
    number, rest = total.as_coeff_Add()
    return number != 0 and is_negative(number * rest)


def _pair(losses: Terms, gains: Terms) -> Iterator[tuple[sp.Symbol | None, sp.Symbol | None, sp.Expr]]:
    """A gain comes from a loss that is equal to it, or else from one of which it is a part."""
    left = [coefficient for _, coefficient in losses]
    for target, gain in gains:
        donors = [
            k
            for k, (source, loss) in enumerate(losses)
            if source != target and left[k] != 0 and _is_part(gain, loss) and not is_negative(left[k] - gain)
        ]
        if donors:
            k = min(donors, key=lambda k: losses[k][1] != gain)
            left[k] = sp.factor_terms(sp.expand_mul(left[k] - gain))
            yield losses[k][0], target, gain
        else:
            yield None, target, gain
    for (source, _), rest in zip(losses, left, strict=True):
        if rest != 0:
            yield source, None, rest


def _is_part(gain: sp.Expr, loss: sp.Expr) -> bool:
    """As p*gamma is of gamma, and 0.1 of 0.3."""
    number, rest = loss.as_coeff_Mul()
    factors = set(sp.Mul.make_args(rest)) - {sp.S.One}
    return factors <= set(sp.Mul.make_args(gain)) and bool(gain.as_coeff_Mul()[0] <= number)

"""How rates depend on time itself. Error control cannot see an event that a step jumps clean over."""

from collections.abc import Iterable, Set
from functools import lru_cache

import sympy as sp

from episweep_kernels.system import TIME

# Steps to a period: against aliasing, and where a wave is clipped or sharpened into a brief season.
_PLAIN, _SHAPED = 4, 32


@lru_cache(maxsize=1024)
def is_unforeseen(e: sp.Expr, by_series: bool) -> bool:
    """A Taylor series sees a plain sine wave coming, where a method that samples could alias it."""
    if not by_series or not e.has(TIME) or e == TIME:
        return e.has(TIME)
    if isinstance(e, sp.sin | sp.cos) and not e.args[0].diff(TIME).has(TIME):
        return False
    is_mild = e.is_Add or e.is_Mul or (e.is_Pow and e.exp.is_Integer and 0 < e.exp <= 4)
    return not is_mild or any(is_unforeseen(part, by_series) for part in e.args)


def paces(rates: Iterable[sp.Expr], constants: Set[sp.Symbol], by_series: bool) -> list[sp.Expr]:
    """For each wave, the fewest steps to take per unit of time."""
    found = set()
    for term in {term for rate in rates for term in sp.Add.make_args(rate)}:
        steps = _SHAPED if is_unforeseen(term, True) else 0 if by_series else _PLAIN
        for wave in term.atoms(sp.sin, sp.cos):
            if (speed := wave.args[0].diff(TIME)).free_symbols <= constants:
                found.add(steps * speed / (2 * sp.pi))
    return list(sp.ordered(found - {0}))

"""The one rule for a derivative that comes out as 0·∞ or 0/0 because nobody is infected."""

from collections.abc import Callable

import numpy as np

from episweep_system.arrays import Flags, Floats

_TRACES = 1e-75, 1e-150
_CONVERGED = 1e-12


def with_limits(function: Callable[[Floats], Floats], x: Floats, infected: Flags) -> Floats:
    """function(x). Where that is NaN, it is the limit as the empty `infected` states fall to 0 together."""
    values = function(x)
    if not np.isnan(values).any():
        return values
    close, closer = (function(np.where(infected & (x == 0), trace, x)) for trace in _TRACES)
    with np.errstate(invalid="ignore"):
        limits = np.where(np.abs(closer) < np.abs(close), 0.0, closer * np.inf)
        limits = np.where(np.abs(closer - close) <= _CONVERGED * np.abs(close), closer, limits)
    return np.where(np.isnan(values), limits, values)

"""The distributions that sampled designs draw from."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from episweep import checks
from episweep.design.design import Column
from episweep.errors import InputError


@dataclass(frozen=True)
class Distribution:
    kind: str
    arguments: tuple[float, ...]
    support: tuple[float, float] = field(repr=False)
    quantile: Callable[[Column], Column] = field(repr=False, compare=False)


def uniform(low: float, high: float) -> Distribution:
    """Uniform between `low` and `high`."""
    low, high = bounds = _bounds("uniform", low, high)
    return Distribution("uniform", bounds, bounds, lambda share: share * (high - low) + low)


def loguniform(low: float, high: float) -> Distribution:
    """Uniform in the logarithm. `low` and `high` are the values themselves, not their logarithms."""
    low, high = bounds = _bounds("loguniform", low, high)
    checks.positive(low, "the low bound of loguniform")
    span = math.log(high) - math.log(low)
    return Distribution("loguniform", bounds, bounds, lambda share: low * np.exp(share * span))


DISTRIBUTIONS = {"uniform": uniform, "loguniform": loguniform}


def _bounds(kind: str, low: float, high: float) -> tuple[float, float]:
    low, high = (
        checks.number(low, f"the low bound of {kind}"),
        checks.number(high, f"the high bound of {kind}"),
    )
    if not low < high:
        raise InputError(f"{kind} runs from {low:g} to {high:g}", "the first bound must be the lower")
    return low, high

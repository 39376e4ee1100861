"""The design for Sobol indices (Saltelli 2002), in SALib's layout."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from episweep import checks
from episweep.design.design import RUN, Axis, Column, Design, Positions
from episweep.design.distributions import Distribution
from episweep.errors import InputError, under


def takes_from_b(parameters: int, second_order: bool) -> NDArray[np.bool_]:
    """The block of runs made from a pair of base points A and B: a row each, True for B's value."""
    one = np.eye(parameters, dtype=bool)
    return np.vstack([np.zeros_like(one[0]), one, *[~one] * second_order, np.ones_like(one[0])])


class Saltelli(Axis):
    """The same runs as `SALib.sample.sobol`, but kept as base samples and laid out on demand."""

    dimension = RUN

    def __init__(
        self, distributions: Mapping[str, Distribution], n: int, seed: int, second_order: bool
    ) -> None:
        from scipy.stats import qmc  # a second to import, and no other design needs it

        self.names, count = tuple(distributions), len(distributions)
        self._from_b = takes_from_b(count, second_order)
        self.size = n * len(self._from_b)
        shares = qmc.Sobol(2 * count, seed=seed).random(n).reshape(n, 2, count)
        self._base = {name: d.quantile(shares[:, :, i]) for i, (name, d) in enumerate(distributions.items())}
        self._supports = {name: d.support for name, d in distributions.items()}
        vary = {name: {d.kind: d.arguments} for name, d in distributions.items()}
        self._description = {
            "kind": "sobol",
            "n": n,
            "seed": seed,
            "second_order": second_order,
            "vary": vary,
        }

    def values(self, positions: Positions) -> dict[str, Column]:
        runs = np.arange(*positions.indices(self.size)) if isinstance(positions, slice) else positions
        sample, row = np.divmod(runs, len(self._from_b))
        return {
            name: self._base[name].take(2 * sample + self._from_b[row, i])
            for i, name in enumerate(self.names)
        }

    def extremes(self, name: str) -> tuple[float, float]:
        return self._supports[name]

    def describe(self) -> dict[str, Any]:
        return self._description


def sobol(
    distributions: Mapping[str, Distribution], n: int, seed: int = 0, second_order: bool = False
) -> Design:
    """n·(d + 2) runs for the Sobol indices of d parameters; n·(2d + 2) with those of `second_order`.

    The estimates converge fastest if n is a power of 2, and SciPy warns if it is not.
    """
    with under("vary"):
        distributions = checks.mapping(distributions, "a Sobol design")
        if not distributions:
            raise InputError("the Sobol design varies nothing", "give a distribution for each parameter")
        for name, distribution in distributions.items():
            if not isinstance(distribution, Distribution):
                with under(name):
                    raise InputError(
                        f"{name} needs a distribution", "use uniform(low, high) or loguniform(low, high)"
                    )
    with under("n"):
        n = checks.whole(n, "n", least=2)
        if n > 2**30:
            raise InputError(f"n = {n} is longer than the Sobol sequence", "the most is 2^30")
    with under("seed"):
        seed = checks.whole(seed, "seed", least=0)
    with under("second_order"):
        if not isinstance(second_order, bool):
            raise InputError(f"second_order must be true or false, not {second_order!r}")
    return Design((Saltelli(distributions, n, seed, second_order),))

"""The design for Sobol indices (Saltelli 2002), in SALib's layout."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from episweep import checks
from episweep.design.design import Column, Design, Positions
from episweep.design.sampling import Groups, Request, Sampled, read_request
from episweep.errors import under


def takes_from_b(groups: Sequence[str], second_order: bool) -> NDArray[np.bool_]:
    """The block of runs made from a pair of base points A and B: a row each, True for B's value."""
    one = np.array([[own == group for own in groups] for group in dict.fromkeys(groups)])
    return np.vstack([np.zeros_like(one[0]), one, *[~one] * second_order, np.ones_like(one[0])])


class Saltelli(Sampled):
    """The same runs as `SALib.sample.sobol`, but kept as base samples and laid out on demand."""

    def __init__(self, request: Request, second_order: bool) -> None:
        from scipy.stats import qmc  # a second to import, and most designs have no need of it

        self._from_b, count = takes_from_b(request.groups, second_order), len(request.groups)
        super().__init__(request, request.n * len(self._from_b), second_order=second_order)
        shares = qmc.Sobol(2 * count, seed=request.seed).random(request.n).reshape(request.n, 2, count)
        shares[shares == 0] = 2.0**-31  # The sequence has 30 bits, and may draw the very end of a tail.
        self._base = {
            name: d.quantile(shares[:, :, i]) for i, (name, d) in enumerate(request.distributions.items())
        }

    def values(self, positions: Positions) -> dict[str, Column]:
        runs = np.arange(*positions.indices(self.size)) if isinstance(positions, slice) else positions
        sample, row = np.divmod(runs, len(self._from_b))
        return {
            name: self._base[name].take(2 * sample + self._from_b[row, i])
            for i, name in enumerate(self.names)
        }


def sobol(
    distributions: Mapping[str, Any],
    n: int,
    seed: int = 0,
    second_order: bool = False,
    groups: Groups | None = None,
) -> Design:
    """n·(d + 2) runs for the Sobol indices of d parameters; n·(2d + 2) with those of `second_order`.

    `groups` lists, under a name, parameters that count as one. The estimates converge fastest if n is a power
    of 2, and SciPy warns if it is not.
    """
    request = read_request("sobol", distributions, n, seed, groups)
    with under("second_order"):
        return Design((Saltelli(request, checks.flag(second_order, "second_order")),))

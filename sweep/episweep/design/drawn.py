"""The designs that SALib draws whole: on the unit cube, and then through each distribution's quantiles."""

import math
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from episweep import checks
from episweep.design.design import Column, Design, Positions, summarise
from episweep.design.sampling import Groups, Request, Sampled, read_request
from episweep.errors import InputError, under


class Drawn(Sampled):
    def __init__(
        self, request: Request, sampler: str, options: dict[str, int], tail: float, **details: Any
    ) -> None:
        """`tail` is the share that is left out at an end where a distribution has no bound."""
        draw = import_module(f"SALib.sample.{sampler}").sample
        shares, self._columns = draw(request.problem, request.n, seed=request.seed, **options), {}
        for (name, distribution), column in zip(request.distributions.items(), shares.T, strict=True):
            first, last = (tail * math.isinf(end) for end in distribution.support)
            values = distribution.quantile(first + column.clip(0, 1) * (1 - first - last))
            self._columns[name] = checks.series(values.clip(*distribution.support), name)
        digests = {name: summarise(column)["sha256"] for name, column in self._columns.items()}
        super().__init__(request, len(shares), **details, sha256=digests)

    def values(self, positions: Positions) -> dict[str, Column]:
        return {name: column[positions] for name, column in self._columns.items()}


def lhs(distributions: Mapping[str, Any], n: int, seed: int = 0) -> Design:
    """A Latin hypercube of n runs: for PRCC, delta or PAWN, and for the spread of the outputs."""
    return Design((Drawn(read_request("lhs", distributions, n, seed), "latin", {}, tail=1e-15),))


def morris(
    distributions: Mapping[str, Any], n: int, seed: int = 0, levels: int = 4, groups: Groups | None = None
) -> Design:
    """n trajectories of d + 1 runs, on a grid of `levels` quantiles, for screening d parameters or groups.

    Where a distribution has no bound, the grid ends at its 2.5% or 97.5% quantile.
    """
    request = read_request("morris", distributions, n, seed, groups)
    with under("levels"):
        if (levels := checks.whole(levels, "levels", least=2)) % 2:
            raise InputError(f"levels is {levels}", "an odd number would bias the sample")
    return Design((Drawn(request, "morris", {"num_levels": levels}, tail=0.025, levels=levels),))


def fast(distributions: Mapping[str, Any], n: int, seed: int = 0, harmonics: int = 4) -> Design:
    """n·d runs for the extended Fourier amplitude test (eFAST) of d parameters."""
    request = read_request("fast", distributions, n, seed)
    with under("harmonics"):
        harmonics = checks.whole(harmonics, "harmonics", least=1)
    if request.n <= 4 * harmonics**2:
        with under("n"):
            raise InputError(
                f"n = {n} cannot resolve {harmonics} harmonics", f"it must be above {4 * harmonics**2}"
            )
    return Design((Drawn(request, "fast_sampler", {"M": harmonics}, tail=1e-15, harmonics=harmonics),))


def shapley(distributions: Mapping[str, Any], n: int, seed: int = 0) -> Design:
    """n·(d + 1) runs for the Shapley effects of d parameters."""
    return Design((Drawn(read_request("shapley", distributions, n, seed), "shapley", {}, tail=1e-15),))

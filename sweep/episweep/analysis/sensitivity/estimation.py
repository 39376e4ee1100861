"""Applies a method to one output at one time and grid point, and says how far the result can be trusted."""

import math
from contextlib import suppress

import numpy as np

from episweep.analysis.sensitivity.methods import Method
from episweep.analysis.sensitivity.sample import Sample
from episweep.errors import InputError
from episweep_system.arrays import Floats

QUANTILES = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)
SUBSAMPLES = (0.125, 0.25, 0.5, 1.0)
# An output that varies by less than this share of its size varies only by rounding.
_ROUNDING = 1e-11


def assess(method: Method, sample: Sample, y: Floats, dust: float) -> dict[str, Floats]:
    """`y` is [block, run]. Blocks that are not all finite are left out. Noise about 0 is below `dust`."""
    kept = np.flatnonzero(np.isfinite(y).all(axis=1))
    if len(kept) < len(y):
        sample, y = sample.using(kept), y[kept]
    found, n = _estimate(method, sample, y, dust, intervals=True), len(y)

    # Each subsample is the start of the next.
    nested = {key: np.full((len(SUBSAMPLES), len(sample.factors)), np.nan) for key in method.ranked}
    for i, share in enumerate(SUBSAMPLES):
        size, part = int(share * n), found if share == 1 else {}
        if share < 1 and method.fewest is not None and size >= method.fewest:
            with suppress(InputError):  # as when it has fewer runs than parameters
                part = _estimate(method, sample.using(kept[:size]), y[:size], dust, intervals=False)
        for key in nested.keys() & part.keys():
            nested[key][i] = part[key]
    size = y.shape[1] if method.fewest is None else sample.shape[0]
    error = found["error"] if "error" in found else _error(method, found, nested)
    needed = max(
        size * (error / method.tolerance) ** 2, found.get("least_n", 0)
    )  # It falls as the root of n.

    return found | {
        **{f"{key}_nested": values for key, values in nested.items()},
        "converged": np.array(needed <= size),
        "n_needed": np.array(size if needed <= size else 2 ** math.ceil(math.log2(needed))),
        "blocks_dropped": np.array(sample.shape[0] - n),
        "constant": np.array(_is_constant(y, dust)),
        "output_mean": y.mean(),
        "output_sd": y.std(ddof=1),
        "output_quantiles": np.quantile(y, QUANTILES),
        "P_above_1": np.mean(y > 1),
    }


def _error(method: Method, found: dict[str, Floats], nested: dict[str, Floats]) -> float:
    """The widest interval, or the largest change from half the sample to all of it."""
    error = max(
        np.nanmax([found[f"{key}_conf"], np.abs(sizes[-1] - sizes[-2])]) for key, sizes in nested.items()
    )
    has_unit = method.indices[method.ranked[0]].power
    return error / found[method.ranked[0]].max() if has_unit and found[method.ranked[0]].any() else error


def _is_constant(y: Floats, dust: float) -> bool:
    low, high = y.min(), y.max()
    return bool(
        high - low <= _ROUNDING * max(-low, high) or (low < 0 < high and 1e-6 * dust < high - low < dust)
    )


def _estimate(method: Method, sample: Sample, y: Floats, dust: float, intervals: bool) -> dict[str, Floats]:
    d, is_constant = len(sample.factors), _is_constant(y, dust)
    # An exact change of scale, so that the variance of values near 1e-200 does not underflow.
    exponent = int(np.frexp(max(-y.min(), y.max()))[1])
    found = {} if is_constant else method.estimate(sample, np.ldexp(y, -exponent), intervals)
    indices = {**method.indices, "noise_floor": method.indices[method.ranked[0]]}
    values = {key: found[key] for key in found.keys() & {"error", "least_n"}}  # if it has its own test
    for key, index in indices.items():
        if index.dimensions == 2 and not sample.design["second_order"]:
            continue
        is_floor = key == "noise_floor"
        for name in (key, f"{key}_conf")[: 1 + (index.has_interval and not is_floor)]:
            if is_constant:
                blank = np.full(() if is_floor else (d,) * index.dimensions, index.if_constant)
                values[name] = np.where(np.tri(d, dtype=bool), np.nan, blank) if blank.ndim == 2 else blank
            elif name in found:
                values[name] = np.ldexp(found[name], index.power * exponent)
    return values

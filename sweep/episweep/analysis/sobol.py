"""Sobol indices, by SALib's estimators (Saltelli et al. 2010)."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from episweep.design.design import RUN
from episweep.design.saltelli import takes_from_b
from episweep.errors import InputError

_ORDERS = {"S1": "first-order", "ST": "total", "S2": "second-order"}
_PAIR = ("parameter", "other_parameter")
# An output that varies by less than this share of its size varies only by rounding.
_ROUNDING = 1e-11


def check_layout(result: xr.Dataset, design: dict[str, Any]) -> None:
    """SALib infers the layout from the length alone, so it would analyse a sorted or cut result."""
    from_b = takes_from_b(len(design["vary"]), design["second_order"])
    expected, found = design["n"] * len(from_b), result.sizes.get(RUN, 1)
    if found != expected:
        raise InputError(
            f"the result has {found:,} runs, but its design has {expected:,}", "analyse it whole"
        )
    for i, name in enumerate(design["vary"]):
        if name not in result.coords:
            raise InputError(f"the result has lost its coordinate {name!r}", "analyse it as it was computed")
        blocks = result[name].to_numpy().reshape(design["n"], -1)
        in_order = np.array_equal(result[RUN], np.arange(expected))
        if not (in_order and np.array_equal(blocks, np.where(from_b[:, i], blocks[:, -1:], blocks[:, :1]))):
            raise InputError("the runs are not in their design's order", f"restore it with sortby({RUN!r})")


def sobol_indices(output: xr.DataArray, design: dict[str, Any]) -> xr.Dataset:
    names = list(design["vary"])
    output = output.transpose(..., RUN)
    others, shape = output.dims[:-1], output.shape[:-1]
    rows = output.to_numpy().reshape(-1, output.sizes[RUN])
    constant = np.ptp(rows, axis=1) <= _ROUNDING * np.abs(rows).max(axis=1)
    estimates = [_analyse(row, flat, design) for row, flat in zip(rows, constant, strict=True)]

    variables = {}
    for key, first in estimates[0].items():
        order, _, interval = key.partition("_")
        long_name = (
            "half-width of the 95% interval of the " * bool(interval) + f"{_ORDERS[order]} Sobol index"
        )
        values = np.reshape([estimate[key] for estimate in estimates], shape + first.shape)
        variables[key] = (others + _PAIR[: first.ndim], values, {"long_name": long_name, "units": "1"})
    coordinates = {name: c.variable for name, c in output.coords.items() if RUN not in c.dims}
    coordinates |= {
        dimension: xr.Variable(dimension, names) for dimension in _PAIR[: 1 + design["second_order"]]
    }
    attributes = {"long_name": output.attrs.get("long_name", output.name), "method": "sobol"}
    if constant.any():
        attributes["note"] = "where the output is constant, its indices are 0"
    return xr.Dataset(variables, coordinates, attributes)


def _analyse(values: NDArray[np.float64], constant: bool, design: dict[str, Any]) -> dict[str, NDArray[Any]]:
    from SALib.analyze import sobol  # a second to import

    count, second_order = len(design["vary"]), design["second_order"]
    if constant:  # SALib would divide by its standard deviation.
        zeros = dict.fromkeys(("S1", "S1_conf", "ST", "ST_conf"), np.zeros(count))
        pairs = np.where(np.tri(count, dtype=bool), np.nan, 0.0)
        return zeros | dict.fromkeys(("S2", "S2_conf") * second_order, pairs)
    problem = {"num_vars": count, "names": list(design["vary"])}
    # An exact change of scale, so that the variance of values near 1e-200 does not underflow.
    values = np.ldexp(values, -np.frexp(np.abs(values).max())[1])
    # SALib takes seed=0 for no seed. This gives the same stream as the number, and is never false.
    seed = np.random.SeedSequence(design["seed"])
    return dict(sobol.analyze(problem, values, calc_second_order=second_order, seed=seed))

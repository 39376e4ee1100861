"""Sensitivity indices of a sweep's outputs."""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from episweep import checks
from episweep.analysis.sobol import check_layout, sobol_indices
from episweep.design.design import RUN
from episweep.errors import InputError, listing


def sensitivity(result: xr.Dataset, outputs: Iterable[str] | None = None) -> xr.DataTree:
    """Sobol indices, with 95% bootstrap intervals, from the result of a `sobol` design.

    There is a node for each of `outputs` (by default, all but `regime`), with SALib's S1, S1_conf, ST and
    ST_conf on the dimension `parameter`. An output's other dimensions, like `time`, are kept.
    """
    design = sampled_design(result)
    if design is None:
        raise InputError("indices need the result of a sampled design", "sweep over sobol({…}, n=…)")
    check_layout(result, design)
    # The numbers of `status` and `regime` are only labels, so their variance means nothing.
    known = [str(name) for name, values in result.data_vars.items() if "flag_values" not in values.attrs]
    names = (
        known
        if outputs is None
        else [checks.choice(n, "output", known) for n in checks.names(outputs, "outputs")]
    )
    for name in names:
        _check_complete(result[name], design["vary"])
    nodes = {name: sobol_indices(result[name], design) for name in names}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=result.attrs), **nodes})


def sampled_design(result: xr.Dataset) -> dict[str, Any] | None:
    """The description of the result's sampled axis, if it has one."""
    if not isinstance(result, xr.Dataset) or "design" not in result.attrs:
        raise InputError("this is not the result of a sweep", "pass the whole Dataset, with its attributes")
    return next((axis for axis in json.loads(result.attrs["design"]) if axis["kind"] == "sobol"), None)


def _check_complete(output: xr.DataArray, parameters: Iterable[str]) -> None:
    """SALib would pass a NaN through, and leaving runs out would bias the indices."""
    if RUN not in output.dims:
        raise InputError(f"{output.name} does not lie along {RUN!r}", "leave it out of `outputs`")
    missing = ~np.isfinite(output.transpose(RUN, ...).to_numpy()).reshape(output.sizes[RUN], -1).all(axis=1)
    if missing.any():
        spans = (
            f"{name} {output[name][missing].min():.3g} to {output[name][missing].max():.3g}"
            for name in parameters
        )
        raise InputError(
            f"{output.name} has no finite value in {missing.sum():,} of {missing.size:,} runs, "
            f"at {listing(spans)}",
            "see the result's `status`, and narrow the ranges or leave this output out",
        )

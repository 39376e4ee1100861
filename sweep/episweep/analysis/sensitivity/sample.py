"""A result's sampled runs, in the blocks that its design laid them out in."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from episweep.design.design import RUN, summarise
from episweep.design.saltelli import takes_from_b
from episweep.design.sampling import fingerprint, problem
from episweep.errors import InputError
from episweep_system.arrays import Floats

_AT_ONCE = 2**15  # blocks
RESAMPLES, CONFIDENCE = 100, 0.95
Z = float(ndtri(0.5 + CONFIDENCE / 2))


@dataclass(frozen=True)
class Sample:
    """A block is the runs that are used together, such as a Morris trajectory. Blocks are drawn alike."""

    design: Mapping[str, Any]
    columns: Mapping[str, xr.Variable]
    """Read only when they are needed, which Sobol's indices never do."""
    shape: tuple[int, int]
    """Of all blocks, as [block, run]."""
    seed: int
    blocks: Any = field(default_factory=lambda: slice(None))
    """Those that are in use."""

    @property
    def groups(self) -> list[str]:
        return self.design.get("groups", list(self.columns))

    @property
    def factors(self) -> list[str]:
        """What the indices are of: the groups, and the parameters outside any."""
        return list(dict.fromkeys(self.groups))

    @property
    def problem(self) -> dict[str, Any]:
        return problem(self.groups)

    def column(self, name: str) -> Floats:
        """A parameter's values in all blocks."""
        return self.columns[name][:].to_numpy().reshape(self.shape)

    def inputs(self) -> Floats:
        """A row for each run in use, as SALib takes them."""
        return np.column_stack([self.column(name)[self.blocks].ravel() for name in self.columns])

    def using(self, blocks: Any) -> "Sample":
        return replace(self, blocks=blocks)


def sampled_design(result: xr.Dataset) -> dict[str, Any] | None:
    """The description of the axis along `run`, if there is one."""
    if not isinstance(result, xr.Dataset) or "design" not in result.attrs:
        raise InputError("this is not the result of a sweep", "pass the whole Dataset, with its attributes")
    try:
        return next((axis for axis in json.loads(result.attrs["design"]) if axis["kind"] != "grid"), None)
    except (ValueError, TypeError, KeyError):
        raise InputError("the result's attribute `design` is damaged", "compute it again") from None


def read_sample(result: xr.Dataset, design: Mapping[str, Any], seed: int) -> Sample:
    """SALib infers the layout from the length alone, so it would analyse a sorted or cut result."""
    groups, kind = design.get("groups", list(design["vary"])), design["kind"]
    from_b = takes_from_b(groups, design.get("second_order", False))
    if kind == "table":
        shape = next(iter(design["vary"].values()))["count"], 1
    else:
        lengths = {"sobol": len(from_b), "lhs": 1}
        shape = (
            (len(groups), design["n"])
            if kind == "fast"
            else (design["n"], lengths.get(kind, len(set(groups)) + 1))
        )
    expected, found = shape[0] * shape[1], result.sizes.get(RUN, 1)
    if found != expected:
        raise InputError(
            f"the result has {found:,} runs, but its design has {expected:,}", "analyse it whole"
        )

    columns, in_order = {}, result.get_index(RUN).equals(pd.RangeIndex(expected))
    for i, name in enumerate(design["vary"]):
        if name not in result.coords:
            raise InputError(f"the result has lost its coordinate {name!r}", "analyse it as it was computed")
        columns[name] = column = result[name].variable
        if kind == "table":
            in_order &= summarise(column[:].to_numpy())["sha256"] == design["vary"][name]["sha256"]
        else:
            known = design["fingerprint"]
            in_order &= math.isclose(
                fingerprint(column[: known["runs"]].to_numpy()), known["sums"][i], rel_tol=2e-7
            )
        for start in range(0, expected if kind == "sobol" else 0, _AT_ONCE * shape[1]):
            blocks = column[start : start + _AT_ONCE * shape[1]].to_numpy().reshape(-1, shape[1])
            in_order &= np.array_equal(blocks, np.where(from_b[:, i], blocks[:, -1:], blocks[:, :1]))
    if not in_order:
        raise InputError(
            "the runs are not in their design's order, or their values were changed",
            f"restore it with sortby({RUN!r})",
        )
    return Sample(design, columns, shape, seed)

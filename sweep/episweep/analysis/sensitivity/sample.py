"""A result's sampled runs, in the blocks that its design laid them out in."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from episweep.design.design import RUN, summarise
from episweep.design.saltelli import takes_from_b
from episweep.design.sampling import problem
from episweep.errors import InputError
from episweep_kernels.system import Floats

RESAMPLES, CONFIDENCE = 100, 0.95
Z = float(ndtri(0.5 + CONFIDENCE / 2))


@dataclass(frozen=True)
class Sample:
    """A block is the runs that are used together, such as a Morris trajectory. Blocks are drawn alike."""

    design: Mapping[str, Any]
    columns: Mapping[str, Floats]
    """Each parameter's values, as [block, run], in all blocks."""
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

    @property
    def shape(self) -> tuple[int, ...]:
        """Of all blocks."""
        return next(iter(self.columns.values())).shape

    def inputs(self) -> Floats:
        """A row for each run in use, as SALib takes them."""
        return np.column_stack([column[self.blocks].ravel() for column in self.columns.values()])

    def using(self, blocks: Any) -> "Sample":
        return replace(self, blocks=blocks)


def sampled_design(result: xr.Dataset) -> dict[str, Any] | None:
    """The description of the axis along `run`, if there is one."""
    if not isinstance(result, xr.Dataset) or "design" not in result.attrs:
        raise InputError("this is not the result of a sweep", "pass the whole Dataset, with its attributes")
    return next((axis for axis in json.loads(result.attrs["design"]) if axis["kind"] != "grid"), None)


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

    columns, in_order = {}, np.array_equal(result[RUN], np.arange(expected))
    for i, name in enumerate(design["vary"]):
        if name not in result.coords:
            raise InputError(f"the result has lost its coordinate {name!r}", "analyse it as it was computed")
        columns[name] = blocks = result[name].to_numpy().reshape(shape)
        if kind == "sobol":
            in_order &= np.array_equal(blocks, np.where(from_b[:, i], blocks[:, -1:], blocks[:, :1]))
        else:
            digest = design["vary"][name]["sha256"] if kind == "table" else design["sha256"][name]
            in_order &= summarise(blocks.ravel())["sha256"] == digest
    if not in_order:
        raise InputError(
            "the runs are not in their design's order, or their values were changed",
            f"restore it with sortby({RUN!r})",
        )
    return Sample(design, columns, seed)

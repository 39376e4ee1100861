"""Reads a result piece by piece, for it may lie in a file that is larger than memory."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

_SLAB = 2**19  # numbers
# Reading along any dimension but the last passes over the whole file, so it pays to take more at once.
_WIDE_SLAB = 2**24

Place = dict[Hashable, slice]


def slabs(
    values: xr.Variable, whole: Hashable = None, most: int = _SLAB
) -> Iterator[tuple[Place, xr.Variable]]:
    """Each piece's place and values, in order. The dimension `whole` is never cut."""
    for place in _places(
        {name: slice(0, size) for name, size in values.sizes.items()}, values.size, whole, most
    ):
        yield place, values.isel(place)


def rows(values: xr.Variable, along: Hashable) -> Iterator[NDArray[Any]]:
    """A copy of the values along one dimension, at each position in the others."""
    for _, slab in slabs(values, along, _WIDE_SLAB):
        table = np.moveaxis(slab.to_numpy(), slab.get_axis_num(along), -1)
        del slab
        yield from (table[at].copy() for at in np.ndindex(table.shape[:-1]))
        del table


def count_codes(values: xr.Variable, codes: int) -> list[int]:
    """How often each of 0, 1, … occurs."""
    counts = np.zeros(codes, int)
    for _, slab in slabs(values):
        found = slab.to_numpy()
        counts += [np.count_nonzero(found == code) for code in range(codes)]
    return counts.tolist()


def _places(place: Place, size: int, whole: Hashable, most: int) -> Iterator[Place]:
    name = next((name for name, part in place.items() if name != whole and part.stop - part.start > 1), None)
    if size <= most or name is None:
        yield place
        return
    length = place[name].stop
    step = max(1, most * length // size)
    for start in range(0, length, step):
        stop = min(start + step, length)
        yield from _places(place | {name: slice(start, stop)}, size // length * (stop - start), whole, most)

"""The mean, spread and exact quantiles of an output over its runs, in memory that does not grow with them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from episweep.engine.slabs import Columns
from episweep_system.arrays import Floats

_FEW = 2**13  # values, which can simply be kept and sorted
_DRAWN_EDGES, _EVEN_EDGES = 2**10, 2**5


@dataclass(frozen=True)
class Statistics:
    """Of the values that count in one column. If it has none, they are NaN."""

    count: int
    low: float
    high: float
    mean: float
    sd: float
    above_1: float
    """The fraction of the values that are."""
    kurtosis: float
    """3 for a normal distribution. About one run in this many holds most of the variance."""
    quantiles: Floats

    @property
    def exponent(self) -> int:
        """The power of 2 that brings the values near 1, so that squares of values near 1e-200 are not 0."""
        return int(np.frexp(max(-self.low, self.high))[1])


def describe(columns: Columns, levels: Sequence[float]) -> Iterator[Statistics]:
    """Each column's, with its quantiles at these levels. The values are read two or three times."""
    for group in columns.groups():
        yield from _describe(group, np.asarray(levels, float))


def _describe(columns: Columns, levels: Floats) -> Iterator[Statistics]:
    count, total, above_1, squares, fourths = np.zeros((5, columns.count))
    low, high = np.full((2, columns.count), np.nan)
    for piece in columns.pieces():
        counts, runs = ~np.isnan(piece), (1, 2)
        count += np.count_nonzero(counts, runs)
        total += np.sum(piece, runs, where=True if counts.all() else counts)
        above_1 += np.count_nonzero(piece > 1, runs)
        low, high = np.fmin(low, np.fmin.reduce(piece, runs)), np.fmax(high, np.fmax.reduce(piece, runs))

    with np.errstate(invalid="ignore"):
        mean, above_1, scale = total / count, above_1 / count, np.where(high > low, high - low, 1.0)
    searches = [_QuantileSearch(int(count[i]), low[i], high[i], levels) for i in range(columns.count)]
    for piece in columns.pieces():
        squared = np.fmax(np.square((piece.reshape(len(piece), -1) - np.c_[mean]) / np.c_[scale]), 0.0)
        squares, fourths = squares + squared.sum(axis=1), fourths + np.vecdot(squared, squared)
        _show(piece, searches)
    while any([search.narrow() for search in searches]):  # noqa: C419 (each must be called)
        for piece in columns.pieces():
            _show(piece, searches)

    with np.errstate(invalid="ignore", divide="ignore"):
        sd, kurtosis = scale * np.sqrt(squares / (count - 1)), count * fourths / squares**2
    for i, search in enumerate(searches):
        yield Statistics(
            int(count[i]), low[i], high[i], mean[i], sd[i], above_1[i], kurtosis[i], search.found()
        )


def _show(piece: Floats, searches: Sequence["_QuantileSearch"]) -> None:
    for values, search in zip(piece, searches, strict=True):
        for bracket in search.brackets:
            bracket.see(values)


@dataclass
class _Bracket:
    """An open interval that holds the values of some ranks.

    In one pass over the values, it keeps those inside it if they are few. Else it counts them between edges.
    """

    low: float
    high: float
    below: int
    inside: int
    ranks: list[int] = field(default_factory=list)
    kept: list[Floats] = field(default_factory=list)
    edges: Floats | None = None
    counts: Floats | float = 0.0
    """Of the values inside that are less than each edge, and of those that are not greater."""

    def see(self, values: Floats) -> None:
        part = values[(self.low < values) & (values < self.high)]
        if self.inside <= _FEW:
            self.kept.append(part)
        elif len(part):
            part.sort()
            if self.edges is None:  # The even ones are for sorted values, whose first say little of the rest.
                even = np.linspace(self.low, self.high, _EVEN_EDGES)
                self.edges = np.unique(np.r_[part[:: len(part) // _DRAWN_EDGES + 1], even])
            self.counts += np.array([part.searchsorted(self.edges, side) for side in ("left", "right")])


class _QuantileSearch:
    def __init__(self, count: int, low: float, high: float, levels: Floats) -> None:
        self._places = levels * (count - 1)
        self._values: dict[int, float] = {}
        ranks = sorted({*np.floor(self._places).astype(int), *np.ceil(self._places).astype(int)})
        ends = np.nextafter([low, high], [-np.inf, np.inf])
        self.brackets = [_Bracket(ends[0], ends[1], 0, count, ranks)] if count else []

    def narrow(self) -> bool:
        """After a pass. Returns whether another is needed."""
        inner: dict[float, _Bracket] = {}
        for bracket in self.brackets:
            if bracket.edges is None:
                ordered = np.sort(np.concatenate(bracket.kept))
                self._values |= {rank: ordered[rank - bracket.below] for rank in bracket.ranks}
                continue
            edges, (less, up_to) = bracket.edges, (bracket.below + np.asarray(bracket.counts)).astype(int)
            for rank in bracket.ranks:
                k = up_to.searchsorted(rank, "right")
                if less[k] <= rank:
                    self._values[rank] = edges[k]
                else:
                    between = _Bracket(edges[k - 1], edges[k], up_to[k - 1], less[k] - up_to[k - 1])
                    inner.setdefault(edges[k], between).ranks.append(rank)
        self.brackets = list(inner.values())
        return bool(inner)

    def found(self) -> Floats:
        """Interpolated as by `numpy.quantile`."""
        ranks = sorted(self._values)
        return np.interp(self._places, ranks or [0], [self._values[rank] for rank in ranks] or [np.nan])

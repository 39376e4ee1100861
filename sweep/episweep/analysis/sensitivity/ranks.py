"""The methods that need only the order of the values, and so take any table."""

from typing import Any

import numpy as np
from scipy.special import stdtr, stdtrit

from episweep.analysis.sensitivity.sample import CONFIDENCE, RESAMPLES, Sample, Z
from episweep.errors import InputError
from episweep_system.arrays import Floats

_SLIDES = 10


def prcc(sample: Sample, y: Floats, intervals: bool) -> dict[str, Floats]:
    """Partial rank correlations, from the t statistics of one regression of ranks on ranks."""
    from scipy.stats import rankdata  # a second to import

    x = sample.inputs()
    (n, d), names = x.shape, sample.factors
    if (freedom := n - d - 1) < 2:
        raise InputError(f"PRCC of {d} parameters needs at least {d + 3} runs, and has {n}", "draw more")
    ranks = rankdata(np.c_[x, y], axis=0) - (n + 1) / 2
    if (flat := np.flatnonzero(~ranks.any(axis=0))).size:
        raise InputError(
            f"{names[flat[0]]} has one value in all runs, so it has no PRCC", "set it in the model"
        )
    triangle: Any = np.linalg.qr(ranks / np.linalg.norm(ranks, axis=0), mode="r")
    if (tied := np.flatnonzero(np.abs(triangle.diagonal()[:d]) < 1e-7)).size:
        raise InputError(
            f"the ranks of {names[tied[0]]} follow from those of the parameters before it, so it has no PRCC",
            "vary them independently",
        )
    inverse, left = np.linalg.inv(triangle[:d, :d]), abs(triangle[d, d])
    own = inverse @ triangle[:d, d] / np.linalg.norm(inverse, axis=1)  # what each explains that no other can
    own[np.abs(own) < 1e-12] = 0.0
    found = own / np.hypot(own, left + 1e-300)
    if not intervals:
        return {"PRCC": found}
    error = np.sqrt(1.06 / (freedom - 1))  # of Fisher's z, for the ranks of normal values
    if left > 1e-7:
        error = np.maximum(error, _error_of_fishers_z(ranks))
    with np.errstate(divide="ignore"):
        ends = np.tanh(np.arctanh(found) + np.c_[[-Z, Z]] * error)
    critical = stdtrit(freedom, 0.5 + CONFIDENCE / 2)
    return {
        "PRCC": found,
        "PRCC_conf": np.abs(ends - found).max(axis=0),
        "p_value": 2 * stdtr(freedom, -np.abs(own) * np.sqrt(freedom) / (left + 1e-300)),
        "rank_R2": np.array(1 - left**2),
        "noise_floor": np.array(critical / np.hypot(critical, np.sqrt(freedom))),
    }


def _error_of_fishers_z(ranks: Floats) -> Floats:
    """For values of any distribution, from each run's influence on each PRCC. The output is the last
    column."""
    n, z = len(ranks), ranks / ranks.std(axis=0)
    precision = np.linalg.inv(z.T @ z / n)
    scaled = precision / np.sqrt(precision.diagonal())
    r = -scaled[-1, :-1] / np.sqrt(precision[-1, -1])
    # The weights of the variables in the two standardised residuals that each PRCC correlates.
    of_x = (scaled[:, :-1] + r * scaled[:, -1:]) / np.sqrt(1 - r**2)
    of_y = (scaled[:, -1:] + r * scaled[:, :-1]) / np.sqrt(1 - r**2)
    x, y = z @ of_x, z @ of_y
    influence = x * y - r / 2 * (x**2 + y**2)
    for i, column in enumerate(ranks.T):  # A run also raises the rank of every run above it.
        slopes = (of_x[i] * (y - r * x) + of_y[i] * (x - r * y)) / column.std()
        order = column.argsort()
        below = np.vstack([np.zeros(len(r)), slopes[order].cumsum(axis=0)])
        influence -= sum(below[column[order].searchsorted(column, side)] for side in ("left", "right")) / 2
    return influence.std(axis=0) / np.sqrt(n) / (1 - r**2)


def pawn(sample: Sample, y: Floats, intervals: bool) -> dict[str, Floats]:
    """Pianosi and Wagener (2018), equal to SALib's. Its tests would be too slow to resample."""
    order = np.argsort(y.ravel(), kind="stable")
    ends = np.flatnonzero(np.append(np.diff(y.ravel()[order]) > 0, True))  # of each run of equal outputs
    slides = [_slides(column)[order] for column in sample.inputs().T]

    def distances(slide: Any, weights: Floats) -> Floats:
        """Kolmogorov and Smirnov's, between the outputs in each slide and all of them; NaN if it is empty."""
        below, whole = ((slide == np.c_[:_SLIDES]) * weights).cumsum(axis=1)[:, ends], weights.cumsum()[ends]
        with np.errstate(invalid="ignore"):
            return np.abs(below / below[:, -1:] - whole / whole[-1]).max(axis=1)

    table = np.array([distances(slide, np.ones(len(y))) for slide in slides])
    if (flat := np.flatnonzero(np.isnan(table).all(axis=1))).size:
        raise InputError(f"{sample.factors[flat[0]]} has one value in all runs", "set it in the model")
    summaries: dict[str, Any] = {
        "minimum": np.nanmin,
        "mean": np.nanmean,
        "median": np.nanmedian,
        "maximum": np.nanmax,
    }
    found = {key: summary(table, axis=1) for key, summary in (summaries | {"stdev": np.nanstd}).items()}
    found["CV"] = np.divide(found["stdev"], found["mean"], out=np.zeros(len(table)), where=found["mean"] > 0)
    if not intervals:
        return found
    generator, medians, dummies = np.random.default_rng(sample.seed), [], []
    for _ in range(RESAMPLES):
        weights = np.bincount(generator.integers(len(y), size=len(y)), minlength=len(y)).astype(float)
        medians.append(np.nanmedian([distances(slide, weights) for slide in slides], axis=1))
        dummies.append(np.nanmedian(distances(generator.permutation(len(y)) % _SLIDES, np.ones(len(y)))))
    # Chance alone gives a distance, which is all of a small index and little of a large one.
    chance = np.mean(dummies)
    bias = chance**2 / np.maximum(found["median"], chance)
    return found | {
        "median_conf": Z * np.nanstd(medians, axis=0, ddof=1) + bias,
        "noise_floor": np.array(np.quantile(dummies, CONFIDENCE)),
    }


def _slides(values: Floats) -> Any:
    """Which tenth of its range of quantiles each lies in. As in SALib, the very largest is in none."""
    edges = np.quantile(values, np.arange(_SLIDES + 1) * (1 / _SLIDES))
    return np.searchsorted(edges, values, side="right") - 1

"""Borgonovo's (2007) δ: the total variation distance between the joint law of a parameter and the output, and
the product of their own laws.

δ does not change with the scale of either, so it is estimated from ranks, with ties kept together. SALib
estimates densities of the values themselves, which fails for exact zeros and for heavy tails.

δ is the excess of probability in the region where the joint law exceeds the product. That region is found
by smoothing a table of the ranks. The excess among the same runs is too large, because the region fits
their noise. The excess when each run is left out in turn is too small, because the region is not the best.
The estimate lies between the two, and its interval covers both.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from episweep.analysis.sensitivity.sample import Estimates, Sample, Z
from episweep.errors import InputError
from episweep_system.arrays import Floats

FEWEST_RUNS = 120
_MOST_CLASSES, _RUNS_IN_A_CLASS = 256, 8
_BANDWIDTHS = 0.25 / 2.0 ** np.arange(8)  # as fractions of the runs
_MANY_TIES = 0.1  # of the runs
_DUMMIES = 12
# Of the gap between the two excesses: what counts against a bandwidth, and what the interval allows for. With
# these, the intervals hold the true δ as often as `benchmarks/intervals.py` shows.
_PENALTY, _ALLOWANCE = 0.25, 0.65


@dataclass(frozen=True)
class _Classes:
    """Of about equal size, in order. Equal values are always in one class."""

    of_run: Any
    sizes: Floats
    """As fractions of the runs."""

    @classmethod
    def of(cls, values: Floats, count: int) -> "_Classes":
        _, kinds, repeats = np.unique(values, return_inverse=True, return_counts=True)
        middles = (repeats.cumsum() - repeats / 2) / len(values)
        of_run = np.unique((middles * count).astype(int), return_inverse=True)[1][kinds]
        return cls(of_run, np.bincount(of_run) / len(values))

    @cached_property
    def smoothers(self) -> Floats:
        """Gaussian weights for each bandwidth, from which the mean over all classes is taken away."""
        middles = self.sizes.cumsum() - self.sizes / 2
        weights = np.exp(
            -0.5 * np.minimum(((middles[:, None] - middles) / _BANDWIDTHS[:, None, None]) ** 2, 100)
        )
        return weights - (weights @ self.sizes)[..., None]


def delta(sample: Sample, y: Floats, intervals: bool) -> Estimates:
    if len(y) < FEWEST_RUNS:
        raise InputError(f"delta needs at least {FEWEST_RUNS} runs, and has {len(y)}", "draw more")
    inputs, count = sample.inputs().T, min(_MOST_CLASSES, len(y) // _RUNS_IN_A_CLASS)
    if (flat := np.flatnonzero(np.ptp(inputs, axis=1) == 0)).size:
        raise InputError(f"{sample.factors[flat[0]]} has one value in all runs", "set it in the model")
    output = _Classes.of(y.ravel(), count)
    distances = np.transpose([_distance(_Classes.of(x, count), output) for x in inputs])
    if not intervals:
        return {"delta": distances[0]}
    orders = np.transpose([_first_order(x, y.ravel()) for x in inputs])
    generator = np.random.default_rng([sample.seed, 1])
    dummy = _Classes.of(np.arange(len(y), dtype=float), count)
    dummies = []
    for _ in range(_DUMMIES):
        generator.shuffle(dummy.of_run)
        dummies.append(_distance(dummy, output)[0])
    return {
        "delta": distances[0],
        "delta_conf": distances[1],
        "S1": orders[0],
        "S1_conf": orders[1],
        "noise_floor": np.array(np.mean(dummies) + Z * np.std(dummies, ddof=1)),
    }


def _distance(x: _Classes, y: _Classes) -> tuple[float, float]:
    """δ, and half the width of its interval."""
    n, product = len(x.of_run), np.outer(x.sizes, y.sizes)
    joint = np.bincount(x.of_run * len(y.sizes) + y.of_run, minlength=product.size).reshape(product.shape) / n
    candidates = []
    for bandwidth, across, along in zip(_BANDWIDTHS, x.smoothers, y.smoothers, strict=True):
        excess = across @ joint @ along.T
        region = excess > 0
        without_own_run = excess > np.outer(across.diagonal(), along.diagonal()) / n
        left_out = joint[without_own_run].sum() - product[region].sum()
        left_out -= _tie_correction(joint, excess * n, across, along)
        left_out -= _tie_correction(joint.T, excess.T * n, along, across)
        fitted = (joint - product)[region].sum()
        candidates.append((left_out - _PENALTY * (fitted - left_out), left_out, fitted, region, bandwidth))
    _, left_out, fitted, region, bandwidth = max(candidates, key=lambda candidate: candidate[0])
    influence = region - np.c_[region @ y.sizes] - x.sizes @ region
    error = np.sqrt(max((joint * influence**2).sum() - (joint * influence).sum() ** 2, 1 / n) / n)
    gap = fitted - left_out
    estimate = max(left_out + gap / 2, 0.0)
    blur = 3 * max(min(bandwidth, 0.03), 1 / len(x.sizes)) * estimate  # what smoothing hides of sharp edges
    return estimate, Z * error + _ALLOWANCE * gap + blur


def _tie_correction(joint: Floats, excess: Floats, across: Floats, along: Floats) -> float:
    """What the product's mass in the region gains, in columns of many ties, when a run of the row is left
    out.

    In a narrow column, that makes no difference. `excess` is in runs.
    """
    rows, columns, gain = joint.sum(axis=1), joint.sum(axis=0), 0.0
    for b in np.flatnonzero(columns > _MANY_TIES):
        without_run = excess[:, [b]] > np.outer(across.diagonal(), along[b])
        gain += columns[b] * (joint[without_run].sum() - rows[excess[:, b] > 0].sum())
    return gain


def _first_order(x: Floats, y: Floats) -> tuple[float, float]:
    """The fraction of the variance that lies between classes of x, less what chance would put there."""
    classes, n = _Classes.of(x, int(np.sqrt(len(x)))), len(x)
    within = (y - (np.bincount(classes.of_run, y) / (n * classes.sizes))[classes.of_run]) ** 2
    total, freedom = (y - y.mean()) ** 2, len(classes.sizes) - 1
    unexplained = within.sum() / total.sum() * (n - 1) / (n - 1 - freedom)
    influence = (within - within.sum() / total.sum() * total) / total.mean()
    return 1 - unexplained, Z * np.sqrt(influence.var() / n + 2 * freedom * (unexplained / n) ** 2)

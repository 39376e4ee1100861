"""Sobol indices (Saltelli et al. 2010), equal to SALib's on the same resamples.

Every estimator is a ratio of means over the blocks. So all the resamples' means are one matrix product, of
how often each block is drawn with each block's terms.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from episweep.analysis.sensitivity.sample import RESAMPLES, Sample, Z
from episweep_system.arrays import Floats

_AT_ONCE = 2048  # blocks


def sobol(sample: Sample, y: Floats, intervals: bool) -> dict[str, Floats]:
    n, d = len(y), len(sample.factors)
    pairs = np.triu_indices(d if sample.design["second_order"] and intervals else 0, 1)
    mean, counts = y.mean(), _counts(n, sample.seed) if intervals else np.ones((n, 1), np.uint8)
    sums = np.zeros((counts.shape[1], 2 + 2 * d + len(pairs[0])))
    for start in range(0, n, _AT_ONCE):
        part = y[start : start + _AT_ONCE] - mean
        a, ab, ba, b = part[:, :1], part[:, 1 : d + 1], part[:, d + 1 : -1], part[:, -1:]
        joint = ba[:, pairs[0]] * ab[:, pairs[1]] - a * b
        terms = np.hstack([(a + b) / 2, (a * a + b * b) / 2, b * (ab - a), (ab - a) ** 2 / 2, joint])
        sums += counts[start : start + _AT_ONCE].T.astype(float) @ terms
    variance = sums[:, 1:2] / n - (sums[:, :1] / n) ** 2
    shares = np.divide(
        sums[:, 2:] / n, variance, out=np.zeros_like(sums[:, 2:]), where=variance > 2e-16 * y.var()
    )
    orders = {"S1": shares[:, :d], "ST": shares[:, d : 2 * d]}
    if not intervals:
        return {key: values[0] for key, values in orders.items()}

    if sample.design["second_order"]:
        orders["S2"] = np.full((len(shares), d, d), np.nan)
        orders["S2"][:, *pairs] = shares[:, 2 * d :] - shares[:, pairs[0]] - shares[:, pairs[1]]
    found = {key: values[0] for key, values in orders.items()}
    found |= {f"{key}_conf": Z * values[1:].std(axis=0, ddof=1) for key, values in orders.items()}
    return found | {"noise_floor": noise_floor(n)}


def noise_floor(n: int) -> Floats:
    """A share S of the variance comes with an error of √(2S/n). Below this, that exceeds S."""
    return np.array(2 * Z**2 / n)


@lru_cache(maxsize=1)
def _counts(n: int, seed: int) -> NDArray[np.uint8]:
    """How often each block is in the sample itself, and then in each resample."""
    generator, counts = np.random.default_rng(seed), np.zeros((n, 1 + RESAMPLES), np.uint8)
    counts[:, 0] = 1
    for start in range(0, n, _AT_ONCE):
        drawn = generator.integers(n, size=(min(_AT_ONCE, n - start), RESAMPLES))
        np.add.at(
            counts.ravel(), (drawn * (1 + RESAMPLES) + np.arange(1, 1 + RESAMPLES)).ravel(), np.uint8(1)
        )
    return counts

"""The extended Fourier amplitude test, eFAST (Saltelli, Tarantola and Chan 1999).

The indices equal SALib's. Its intervals are not used, because SALib itself warns that they are unreliable.
"""

import math

import numpy as np

from episweep.analysis.sensitivity.sample import Estimates, Sample
from episweep_system.arrays import Floats


def fast(sample: Sample, y: Floats, intervals: bool) -> Estimates:
    """`y` has a row for each parameter: the curve on which it has the highest frequency."""
    n, harmonics = y.shape[1], sample.design["harmonics"]
    frequency = (n - 1) // (2 * harmonics)
    power = np.abs(np.fft.rfft(y - y.mean(axis=1, keepdims=True))[:, 1 : math.ceil(n / 2)]) ** 2
    variances, edge = power.sum(axis=1), frequency // 2
    spectrum = np.divide(power, np.c_[variances], out=np.zeros_like(power), where=np.c_[variances] > 0)
    own = spectrum[:, frequency - 1 :: frequency][:, :harmonics]
    first, total = own.sum(axis=1), spectrum[:, edge:].sum(axis=1)
    # The others' variance spills past half the parameter's frequency, and counts as its own. No more
    # spills than lies in the octave below.
    spill = spectrum[:, edge // 2 : edge].sum(axis=1)
    # Each curve should see the same variance.
    error = 0.5 * np.abs(variances / variances.mean() - 1).max() if variances.any() else np.array(1.0)
    # The harmonics that are left out hold about as much as the last two that are not.
    left_out = own[:, -2:].sum(axis=1)
    # One curve has no replicates, so the intervals add up these signs of error. Their weights were set so
    # that they hold the true indices as often as `benchmarks/intervals.py` shows.
    return {
        "S1": first,
        "ST": total,
        "S1_conf": left_out + 2 * error * np.sqrt(first * (1 - first).clip(0)),
        "ST_conf": spill + 2 * (error + np.sqrt(spill)) * np.sqrt(total * (1 - total).clip(0)),
        "noise_floor": spill.max(),
        "error": error,
        # Below this, the other parameters do not each have a frequency of their own.
        "least_n": np.array(4.0 * harmonics**2 * (len(y) - 1) + 1),
    }

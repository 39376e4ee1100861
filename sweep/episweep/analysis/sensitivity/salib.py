"""The methods that are SALib's own calls, kept from its traps."""

import math
from typing import Any

import numpy as np

from episweep.analysis.sensitivity.sample import RESAMPLES, Sample
from episweep.analysis.sensitivity.sobol import noise_floor
from episweep_system.arrays import Floats


def morris(sample: Sample, y: Floats, intervals: bool) -> dict[str, Floats]:
    """Morris (1991), with the μ* of Campolongo et al. (2007)."""
    from SALib.analyze.morris import analyze  # a second to import

    options = {"num_levels": sample.design["levels"], "num_resamples": RESAMPLES if intervals else 2}
    found = _analyze(analyze, sample.problem, sample.inputs(), y.ravel(), seed=sample.seed, **options)
    # A parameter without effect gets exactly 0, so only rounding can feign one.
    return found | {"noise_floor": np.array(1e-11 * np.abs(y).max())}


def shapley(sample: Sample, y: Floats, intervals: bool) -> dict[str, Floats]:
    """Goda (2021). SALib is given only the order of the changes: a discrete value may change to itself."""
    from SALib.analyze.shapley import analyze

    d = len(sample.factors)
    changed = np.diff(sample.inputs().reshape(len(y), d + 1, d), axis=1) != 0
    idle_steps, idle_factors = (np.nonzero(~changed.any(axis=axis)) for axis in (2, 1))
    changed[*idle_steps, idle_factors[1]] = True
    order = np.pad(changed.cumsum(axis=1, dtype=float), ((0, 0), (1, 0), (0, 0))).reshape(-1, d)
    found = _analyze(analyze, sample.problem, order, y.ravel())
    return {key: np.nan_to_num(v) for key, v in found.items()} | {"noise_floor": noise_floor(len(y))}


def _analyze(analyze: Any, *arguments: Any, **options: Any) -> dict[str, Floats]:
    """Only for analysers that leave NumPy's global generator and the warning filters alone."""
    found = analyze(*arguments, **options)
    return {
        key: np.ma.filled(np.ma.asarray(values, float), math.nan)
        for key, values in found.items()
        if key != "names"
    }

"""The methods that are SALib's own calls, kept from its traps."""

import math
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np

from episweep.analysis.sensitivity.sample import RESAMPLES, Sample
from episweep.analysis.sensitivity.sobol import noise_floor
from episweep.design.sampling import problem
from episweep.errors import InputError
from episweep_system.arrays import Floats

_FEWEST_FOR_DELTA = 120  # runs: it needs ten to each of its ten classes
_globals = threading.Lock()


def morris(sample: Sample, y: Floats, intervals: bool) -> dict[str, Floats]:
    """Morris (1991), with the μ* of Campolongo et al. (2007)."""
    options = {"num_levels": sample.design["levels"], "num_resamples": RESAMPLES if intervals else 2}
    found = _analyze(
        "morris", sample, sample.problem, sample.inputs(), y.ravel(), seed=sample.seed, **options
    )
    # A parameter without effect gets exactly 0, so only rounding can feign one.
    return found | {"noise_floor": np.array(1e-11 * np.abs(y).max())}


def fast(sample: Sample, y: Floats, intervals: bool) -> dict[str, Floats]:
    """Saltelli, Tarantola and Chan (1999)."""
    harmonics = sample.design["harmonics"]
    found = _analyze("fast", sample, sample.problem, y.ravel(), M=harmonics)
    # The others' variance spills past half the parameter's frequency, and counts as its own. No more
    # spills than lies in the octave below.
    power, edge = np.abs(np.fft.rfft(y)[:, 1:]) ** 2, (y.shape[1] - 1) // (2 * harmonics) // 2
    spill = power[:, edge // 2 : edge].sum(axis=1) / power.sum(axis=1)
    # SALib's intervals do not narrow as n grows, so they say nothing of convergence. But each curve should
    # see the same variance, and give each of the other parameters a frequency of its own.
    variances = y.var(axis=1)
    found |= {
        "noise_floor": spill.max(),
        "error": 0.5 * np.abs(variances / variances.mean() - 1).max(),
        "least_n": np.array(4.0 * harmonics**2 * (len(y) - 1) + 1),
    }
    return {key: np.nan_to_num(values) for key, values in found.items()}


def shapley(sample: Sample, y: Floats, intervals: bool) -> dict[str, Floats]:
    """Goda (2021). SALib is given only the order of the changes: a discrete value may change to itself."""
    d = len(sample.factors)
    changed = np.diff(sample.inputs().reshape(len(y), d + 1, d), axis=1) != 0
    idle_steps, idle_factors = (np.nonzero(~changed.any(axis=axis)) for axis in (2, 1))
    changed[*idle_steps, idle_factors[1]] = True
    order = np.pad(changed.cumsum(axis=1, dtype=float), ((0, 0), (1, 0), (0, 0))).reshape(-1, d)
    found = _analyze("shapley", sample, sample.problem, order, y.ravel())
    return {key: np.nan_to_num(v) for key, v in found.items()} | {"noise_floor": noise_floor(len(y))}


def delta(sample: Sample, y: Floats, intervals: bool) -> dict[str, Floats]:
    """Borgonovo (2007), as Plischke et al. (2013) estimate it. The noise floor is a dummy parameter's."""
    if len(y) < _FEWEST_FOR_DELTA:
        raise InputError(f"delta needs at least {_FEWEST_FOR_DELTA} runs, and has {len(y)}", "draw more")
    x = np.c_[sample.inputs(), np.random.default_rng([sample.seed, 1]).random(len(y))]
    with_dummy = problem(list(map(str, range(x.shape[1]))))
    # SALib gives up on a parameter whose values are too uneven for classes of equal width. Ranks never are.
    for inputs in (x, 1.0 + x.argsort(axis=0, kind="stable").argsort(axis=0)):
        found = _analyze(
            "delta", sample, with_dummy, inputs, y.ravel(), num_resamples=RESAMPLES if intervals else 8
        )
        found |= {"delta": found["delta_raw"], "delta_conf": found["delta_raw_conf"]}
        if np.isfinite(found["delta"] + found["S1"]).all():
            floor = found["delta"][-1] + found["delta_conf"][-1]
            return {key: values[:-1] for key, values in found.items()} | {"noise_floor": np.array(floor)}
    raise InputError("SALib cannot estimate the densities that delta needs", 'use the method "pawn"')


def _analyze(method: str, sample: Sample, *arguments: Any, **options: Any) -> dict[str, Floats]:
    with _contained(sample.seed):
        found = import_module(f"SALib.analyze.{method}").analyze(*arguments, **options)
    return {
        key: np.ma.filled(np.ma.asarray(values, float), math.nan)
        for key, values in found.items()
        if key not in ("names", "notes")
    }


@contextmanager
def _contained(seed: int) -> Iterator[None]:
    """Some analysers use NumPy's global generator, take seed=0 for none, and change how warnings look."""
    with _globals, warnings.catch_warnings(record=True), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        state, formatter = np.random.get_state(), warnings.formatwarning  # noqa: NPY002
        np.random.seed(seed % 2**32)  # noqa: NPY002
        try:
            yield
        finally:
            np.random.set_state(state)  # noqa: NPY002
            warnings.formatwarning = formatter

"""Labels a sweep's arrays, and records where they came from."""

import json
import platform
import sys
import warnings
from dataclasses import asdict
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from episweep.design.design import RUN, summarise
from episweep.engine.job import METHOD, Arrays
from episweep.engine.outputs import Kind, flags, labels
from episweep.engine.plan import Plan
from episweep.errors import RunWarning
from episweep.model.next_generation import fault
from episweep.model.waits import COUNT_THEM, UNCOUNTED
from episweep.version import __version__
from episweep_kernels.integration import METHODS
from episweep_kernels.status import Status

FORMAT_VERSION = 1

_FAILURES = {
    Status.BLEW_UP: "blew up or became undefined",
    Status.NEGATIVE: "went negative (check the equations and `signed`; with dt, shorten it)",
    Status.TOO_MANY_STEPS: 'ran out of steps (raise max_steps; if they are stiff, use method "auto")',
    Status.NO_DISEASE_FREE_STATE: "had no stable disease-free state (declare one in [disease_free])",
    Status.R0_UNDEFINED: "had no R0",
    Status.EQUILIBRIUM_NOT_FOUND: "had no equilibrium that could be found or judged",
}


def build_dataset(plan: Plan, arrays: Arrays, last: str = "time") -> xr.Dataset:
    """`last` is the dimension of the outputs that have several values in each run."""
    design = plan.design
    variables = {}
    for output in plan.outputs:
        values = arrays[output.name]
        dimensions = design.dimensions + (last,) * (values.ndim - 1)
        variables[output.name] = (
            dimensions,
            values.reshape(design.shape + values.shape[1:]),
            output.attributes,
        )
    variables["status"] = (
        design.dimensions,
        arrays["status"].reshape(design.shape),
        labels("how the run ended", "1") | flags(Status),
    )
    result = xr.Dataset(variables, _coordinates(plan), provenance(plan))
    if plan.timing is not None:
        counts = np.bincount(arrays[METHOD], minlength=len(METHODS)).tolist()
        result.attrs["method"] = plan.timing.integrator.stepping.method
        result.attrs["runs_by_method"] = _json(
            {name: n for name, n in zip(METHODS, counts, strict=True) if n}
        )
    for output in plan.of_kind(Kind.REGIME):  # as xarray reads it back from a file: codes, or NaN
        result[output.name] = result[output.name].astype(np.float32)
        result[output.name].encoding = {"dtype": "int8", "_FillValue": -1}
    return result


def identity(plan: Plan) -> dict[str, str]:
    """The attributes that say what was computed. Two results that share them are the same result."""
    timing = plan.timing
    return {
        "model": plan.model.to_toml(),
        "design": _json([axis.describe() for axis in plan.design.axes]),
        "outputs": _json([output.name for output in plan.outputs]),
        "times": _json(timing and summarise(timing.times)),
        "solver": _json(timing and asdict(timing.solver)),
    }


def provenance(plan: Plan) -> dict[str, Any]:
    seeds = [axis.describe()["seed"] for axis in plan.design.axes if "seed" in axis.describe()]
    return {
        "title": plan.model.title or plan.model.name,
        "format_version": FORMAT_VERSION,
        "episweep_version": __version__,
        **identity(plan),
        **({"seed": seeds[0]} if seeds else {}),
        "versions": versions(),
    }


def warn_of_failures(plan: Plan, result: xr.Dataset) -> xr.Dataset:
    if failures := describe_failures(plan, result):
        warnings.warn(failures, RunWarning, stacklevel=3)
    return result


def describe_failures(plan: Plan, result: xr.Dataset) -> str:
    """A few words on the runs that failed; empty if none did."""
    status = result["status"].to_numpy()
    if not status.any():
        return ""
    counts = np.bincount(status.ravel(), minlength=len(Status))
    causes = "; ".join(f"{counts[kind]:,} {words}" for kind, words in _FAILURES.items() if counts[kind])
    text = (
        f"{status.size - counts[Status.OK]:,} of {status.size:,} runs failed: {causes}. "
        "What they could not compute is NaN, and `status` marks them."
    )
    if counts[Status.EQUILIBRIUM_NOT_FOUND] and plan.model.delayed_terms:
        text += f" With delays, that can mean that {UNCOUNTED}; {COUNT_THEM}."
    if counts[Status.R0_UNDEFINED]:
        first = int(np.argmax(status.ravel() == Status.R0_UNDEFINED))
        run = plan.runs(first, first + 1)
        text += f" In the first without an R0, {fault(run, run.solve(endemic=False).disease_free)}"
    return text


def _coordinates(plan: Plan) -> dict[str, Any]:
    coordinates: dict[str, Any] = {}
    for axis in plan.design.axes:
        if axis.dimension not in axis.names:
            coordinates[RUN] = (RUN, np.arange(axis.size), labels("number of the run", "1"))
        for name, values in axis.values(slice(None)).items():
            entry = plan.model.inputs[plan.model.inputs.identify(name)]
            doc = f"initial {entry.doc}" if entry.doc and entry.key[0] == "initial" else entry.doc
            coordinates[name] = (axis.dimension, values, labels(doc or name, entry.unit))
    if plan.timing is not None and plan.of_kind(Kind.TRAJECTORY):
        coordinates["time"] = ("time", plan.timing.times, labels("time", plan.model.time_unit))
    return coordinates


def _json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


@cache
def versions() -> str:
    packages = ("numpy", "scipy", "sympy", "numba", "llvmlite", "dask", "xarray", "netCDF4", "SALib")
    versions = {"episweep": __version__, "python": platform.python_version()}
    return _json(versions | {package: _version(package) for package in packages})


def _version(package: str) -> str:
    """Reading a package's metadata takes far longer than asking the module."""
    return getattr(sys.modules.get(package), "__version__", None) or metadata.version(package)

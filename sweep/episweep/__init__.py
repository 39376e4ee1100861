"""Parameter sweeps and sensitivity analysis for compartmental epidemic models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from episweep.errors import InputError, RunWarning
from episweep.version import __version__

if TYPE_CHECKING:
    from episweep import plot
    from episweep.analysis.bifurcation import bifurcation
    from episweep.analysis.elasticities import elasticities
    from episweep.analysis.equilibria import equilibria
    from episweep.analysis.indices import sensitivity
    from episweep.analysis.threshold import threshold
    from episweep.design.distributions import loguniform, uniform
    from episweep.design.listed import grid, table
    from episweep.design.saltelli import sobol
    from episweep.engine.sweeping import kernel_source, simulate, sweep
    from episweep.model.files import load_model
    from episweep.model.model import Model

# Imported on first use: the libraries behind them take seconds to load.
_HOMES = {
    "Model": "model.model",
    "bifurcation": "analysis.bifurcation",
    "elasticities": "analysis.elasticities",
    "equilibria": "analysis.equilibria",
    "grid": "design.listed",
    "kernel_source": "engine.sweeping",
    "load_model": "model.files",
    "loguniform": "design.distributions",
    "sensitivity": "analysis.indices",
    "simulate": "engine.sweeping",
    "sobol": "design.saltelli",
    "sweep": "engine.sweeping",
    "table": "design.listed",
    "threshold": "analysis.threshold",
    "uniform": "design.distributions",
}

__all__ = [
    "InputError",
    "Model",
    "RunWarning",
    "__version__",
    "bifurcation",
    "elasticities",
    "equilibria",
    "grid",
    "kernel_source",
    "load_model",
    "loguniform",
    "plot",
    "sensitivity",
    "simulate",
    "sobol",
    "sweep",
    "table",
    "threshold",
    "uniform",
]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module("episweep.plot")
    if name not in _HOMES:
        raise AttributeError(f"module 'episweep' has no attribute {name!r}")
    return getattr(import_module(f"episweep.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

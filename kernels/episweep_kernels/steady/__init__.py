"""R0 and equilibria for batches of runs.

Only the rates and their Jacobian are traced from the model. The solvers, `algebra` and `search`, are
ordinary Numba code that calls them by address, so each is compiled once for all models.
"""

from episweep_kernels.steady.callbacks import Infection
from episweep_kernels.steady.census import Findings, Regime
from episweep_kernels.steady.field import COUNT
from episweep_kernels.steady.hurwitz import NEUTRAL, STABLE, UNDECIDED, UNSTABLE
from episweep_kernels.steady.solver import SteadySolver, build_steady_solver

__all__ = [
    "COUNT",
    "NEUTRAL",
    "STABLE",
    "UNDECIDED",
    "UNSTABLE",
    "Findings",
    "Infection",
    "Regime",
    "SteadySolver",
    "build_steady_solver",
]

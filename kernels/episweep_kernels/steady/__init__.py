"""R0 and equilibria for batches of runs.

Only the rates and their Jacobian are generated from the model. The solver is ordinary Numba code that
calls them by address, so it is compiled once for all models.
"""

from episweep_kernels.steady.solver import Levels, SteadySolver, build_steady_solver
from episweep_kernels.steady.source import Infection

__all__ = ["Infection", "Levels", "SteadySolver", "build_steady_solver"]

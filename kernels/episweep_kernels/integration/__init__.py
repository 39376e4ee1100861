"""Integrates batches of runs, many side by side in the lanes of one workspace."""

from episweep_kernels.integration.integrator import METHODS, Integrator, Paths, Stepping
from episweep_kernels.integration.source import Method, Watch, taylor_obstacle

__all__ = ["METHODS", "Integrator", "Method", "Paths", "Stepping", "Watch", "taylor_obstacle"]

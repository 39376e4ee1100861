"""Integrates batches of runs, many side by side in the lanes of one workspace."""

from episweep_kernels.integration.integrator import Integrator, Paths, Stepping, build_integrator
from episweep_kernels.integration.source import LANES, Watch

__all__ = ["LANES", "Integrator", "Paths", "Stepping", "Watch", "build_integrator"]

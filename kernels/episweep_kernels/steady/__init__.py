"""R0 and equilibria for batches of runs.

Most models are linear but for their forces of infection, and `forces` solves those. `search` takes the rest,
and the runs that leave a doubt. The kernels are in `lanes`; NumPy chooses where they start.
"""

from episweep_kernels.steady.long_run import FAR_LARGER
from episweep_kernels.steady.regimes import Regime
from episweep_kernels.steady.solver import SteadyResults, SteadySolver
from episweep_kernels.steady.spectra import NEUTRAL, STABLE, UNDECIDED, UNSTABLE

__all__ = [
    "FAR_LARGER",
    "NEUTRAL",
    "STABLE",
    "UNDECIDED",
    "UNSTABLE",
    "Regime",
    "SteadyResults",
    "SteadySolver",
]

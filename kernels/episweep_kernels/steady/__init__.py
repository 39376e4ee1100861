"""R0 and equilibria for batches of runs.

Only the `Field` is traced from the model. The kernels in `lanes` call it by address, and so are compiled once
for all models. `solver` and `search` say with NumPy which states they start from, and `regimes` reads the result.
"""

from episweep_kernels.steady.long_run import FAR_LARGER
from episweep_kernels.steady.regimes import Regime
from episweep_kernels.steady.solver import Findings, SteadySolver
from episweep_kernels.steady.spectra import NEUTRAL, STABLE, UNDECIDED, UNSTABLE

__all__ = ["FAR_LARGER", "NEUTRAL", "STABLE", "UNDECIDED", "UNSTABLE", "Findings", "Regime", "SteadySolver"]

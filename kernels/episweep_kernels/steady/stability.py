"""Linear stability, leaving out the zero eigenvalues that conserved totals force."""

import math

import numpy as np

from episweep_kernels.jit import compiled
from episweep_kernels.steady.conservation import Laws
from episweep_kernels.steady.field import Field, evaluate_limit, term
from episweep_kernels.steady.linear import abscissa, largest
from episweep_kernels.system import Floats

STABLE, NEUTRAL, UNSTABLE = -1, 0, 1


@compiled
def stability(field: Field, laws: Laws, x: Floats) -> int:
    """NEUTRAL where the leading eigenvalue's real part is lost in rounding."""
    jacobian = reduced_jacobian(field, laws, x)
    rounding = 1e-15 * len(x) * largest(jacobian.reshape(jacobian.size))
    if rounding == math.inf:
        return UNSTABLE
    if _gershgorin_bound(jacobian) < -rounding:
        return STABLE
    growth = abscissa(field.dgeev, jacobian)
    return STABLE if growth < -rounding else NEUTRAL if growth <= rounding else UNSTABLE


@compiled
def reduced_jacobian(field: Field, laws: Laws, x: Floats) -> Floats:
    """The Jacobian of the free states, with the bound ones following their laws."""
    evaluate_limit(field, x)
    free = [i for i in range(len(x)) if not laws.bound[i]]
    jacobian = np.empty((len(free), len(free)))
    for row, i in enumerate(free):
        for column, j in enumerate(free):
            entry = term(field.terms, i, j)
            for k in range(len(x)):
                if laws.weights[k, j] != 0.0:
                    entry -= term(field.terms, i, k) * laws.weights[k, j]
            jacobian[row, column] = entry
    return jacobian


@compiled
def _gershgorin_bound(a: Floats) -> float:
    """No eigenvalue lies right of this. It settles most disease-free systems without LAPACK."""
    bound = -math.inf
    for j in range(len(a)):
        reach = 0.0
        for i in range(len(a)):
            reach += a[i, j] if i == j else abs(a[i, j])
        bound = max(bound, reach)
    return bound

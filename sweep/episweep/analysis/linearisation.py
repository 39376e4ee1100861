"""The flow near an equilibrium: its free states, its eigenvalues and the Routh–Hurwitz determinants."""

import decimal
from decimal import Decimal
from itertools import accumulate
from operator import mul

import numpy as np
from numpy.typing import NDArray

from episweep.model.specification import Specification
from episweep.reproduction.runs import Runs, steady_solver
from episweep_kernels.steady import COUNT
from episweep_system.arrays import Flags, Floats

Complexes = NDArray[np.complex128]

_EXACT = decimal.Context(prec=1000, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN)


def free_states(weights: Floats, tallies: Flags) -> Flags:
    """Those that neither follow from a conserved total nor merely count."""
    return (np.diagonal(weights, axis1=-2, axis2=-1) == 0) & ~tallies


def tallies(model: Specification) -> Flags:
    return np.isin(range(len(model.states)), list(steady_solver(model).tallies))


def spectra(runs: Runs, states: Floats, weights: Floats, least: int) -> list[Complexes]:
    """Each run's eigenvalues, the rightmost first, less those that totals and tallies force to 0.

    With delays there may be no end to them: these are all that are not stable, and more up to `least`.
    They are NaN if a slope is infinite.
    """
    solver, counting = steady_solver(runs.model), tallies(runs.model)
    if solver.lagging is not None:
        return solver.lagging.spectra(runs.parameters, states, _holding(weights, counting), least)
    jacobians = solver.linearise(runs.parameters, states).sum(axis=1)[..., :-1]
    return [_eigenvalues(j, w, counting) for j, w in zip(jacobians, weights, strict=True)]


def count_unstable(run: Runs, state: Floats, weights: Floats, exactly: bool) -> tuple[float, float]:
    """The eigenvalues that are on the right, and those that rounding may hide there, unless `exactly`."""
    if (lagging := steady_solver(run.model).lagging) is not None:  # Counting is far quicker than locating.
        ask = next(lagging.counters(run.parameters, state[None], _holding(weights[None], tallies(run.model))))
        return ask(0.0, 1e-3 if exactly else 1.0)[COUNT], ask(0.0, 1e-3 if exactly else -1.0)[COUNT]
    (spectrum,) = spectra(run, state[None], weights[None], 0)
    margin = 0.0 if exactly else 1e-14 * np.abs(spectrum).max(initial=0)
    return (spectrum.real > margin).sum(), (spectrum.real >= -margin).sum()


def _holding(weights: Floats, tallies: Flags) -> Floats:
    return np.where(tallies[:, None], np.eye(len(tallies)), np.where(tallies, 0.0, weights))


def _eigenvalues(jacobian: Floats, weights: Floats, tallies: Flags) -> Complexes:
    free = free_states(weights, tallies)
    with np.errstate(invalid="ignore"):
        reduced = (jacobian - np.where(weights.any(axis=1), jacobian, 0) @ weights)[np.ix_(free, free)]
    if not np.isfinite(reduced).all():
        return np.full(len(reduced), np.nan, complex)
    return np.sort(np.linalg.eigvals(reduced).astype(complex))[::-1]


def growth(spectrum: Complexes) -> float:
    """The largest real part. It is infinite where a slope is, as for I^p with p < 1 at I = 0."""
    return float(np.nan_to_num(spectrum[:1].real, nan=np.inf, posinf=np.inf).max(initial=-np.inf))


def routh_hurwitz(spectrum: Complexes) -> tuple[list[float], list[float]]:
    """The characteristic polynomial's coefficients, highest first, and its Hurwitz determinants.

    In floating point the higher determinants would be all rounding, so they are worked out to 1,000 digits.
    """
    if np.isnan(spectrum).any():
        return [np.nan] * (len(spectrum) + 1), [np.nan] * len(spectrum)
    with decimal.localcontext(_EXACT):
        polynomial = np.array([Decimal(1)])
        for root in spectrum[spectrum.imag >= 0]:
            real, imaginary = Decimal(root.real), Decimal(root.imag)
            factor = [1, -2 * real, real**2 + imaginary**2] if imaginary else [1, -real]
            polynomial = np.convolve(polynomial, np.array(factor, object))
        # Routh's table in place. Its first column multiplies up to the determinants.
        column, speck = list(polynomial), Decimal("1e-400")
        for k in range(1, len(column)):
            column[k] = column[k] or speck
            for i in range(k + 1, len(column) - 1, 2):
                column[i] -= column[k - 1] / column[k] * column[i + 1]
        determinants = list(map(float, accumulate(column[1:], mul)))
    return list(map(float, polynomial)), determinants

"""Draws from the posterior with emcee (Foreman-Mackey and others 2013). Each chain is its own ensemble."""

import math
from typing import Any, NamedTuple

import emcee
import numpy as np
from scipy import special, stats

from episweep.fitting.optimiser import Optima
from episweep.fitting.problem import Problem
from episweep_system.arrays import Floats

CHAINS = 4

_FEWEST_WALKERS, _WALKERS_PER_UNKNOWN = 64, 8
_ROUND, _FEWEST_ROUNDS, _MOST_ROUNDS = 25, 3, 40  # The warm-up goes in rounds of this many steps.
_PLAUSIBLE = 6.0  # below the highest log-likelihood: the optima at which walkers start
_TAILS = 5  # the degrees of freedom of the proposal that is fitted to the walkers
_SPACING = 1.5  # autocorrelation times between the draws that are kept
_SHORTEST, _MOST_SPACING = 20, 200  # autocorrelation times in a run; and steps between draws


class Diagnostics(NamedTuple):
    r_hat: float
    effective_size: float


def sample(problem: Problem, optima: Optima, draws: int, seed: int) -> Floats:
    """At least `draws` points in all, as [chain, draw, unknown]."""
    seeds, each = np.random.SeedSequence(seed).spawn(CHAINS), math.ceil(draws / CHAINS)
    return np.array([_Ensemble(problem, optima, np.random.default_rng(own)).draw(each) for own in seeds])


class _Ensemble:
    """Half of its moves are differential evolution. The others are draws from a t distribution that was
    fitted to the walkers in the warm-up, which mix far more quickly wherever the posterior is near normal."""

    def __init__(self, problem: Problem, optima: Optima, random: np.random.Generator) -> None:
        self._problem, self._random, self._size = problem, random, len(problem.unknowns)
        self._walkers = self._first_walkers(optima, max(_FEWEST_WALKERS, _WALKERS_PER_UNKNOWN * self._size))
        self._recent, before = self._walkers, -np.inf
        for k in range(_MOST_ROUNDS):
            chain, densities = self._run(_ROUND)
            self._recent, level = (
                chain[_ROUND // 2 :].reshape(-1, self._size),
                np.median(densities[_ROUND // 2 :]),
            )
            # A walker that is stuck far below the others would take very long to join them.
            is_stuck = densities[-1] < level - self._size - 15
            self._walkers[is_stuck] = random.choice(
                self._recent[densities[_ROUND // 2 :].ravel() >= level], is_stuck.sum()
            )
            if (
                k + 1 >= _FEWEST_ROUNDS
                and abs(level - before) < 0.25 * math.sqrt(self._size)
                and not is_stuck.any()
            ):
                break
            before = level

    def draw(self, count: int) -> Floats:
        """A walker's draws stay together, so that any correlation between them shows in the chain."""
        each, chain = math.ceil(count / len(self._walkers)), self._run(4 * _ROUND)[0]
        while True:
            with np.errstate(invalid="ignore"):
                times = emcee.autocorr.integrated_time(chain, tol=0)
            spacing = math.ceil(
                min(_SPACING * np.nan_to_num(times, nan=np.inf).max(initial=1.0), _MOST_SPACING)
            )
            if (missing := spacing * max(each, math.ceil(_SHORTEST / _SPACING)) - len(chain)) <= 0:
                break
            chain = np.concatenate([chain, self._run(max(min(missing, 3 * len(chain)), _ROUND))[0]])
        kept = chain[:: -(len(chain) // each)][:each][::-1]
        return kept.transpose(1, 0, 2).reshape(-1, self._size)[:count]

    def _log_density(self, points: Floats) -> Floats:
        found, inside = np.full(len(points), -np.inf), ((points > 0) & (points < 1)).all(axis=1)
        if inside.any():
            found[inside] = self._problem.log_likelihood(points[inside]) + self._problem.unknowns.log_prior(
                points[inside]
            )
        return np.where(np.isfinite(found), found, -np.inf)

    def _first_walkers(self, optima: Optima, count: int) -> Floats:
        """From the normal approximations at the good optima."""
        centres = self._random.choice(optima.points[optima.values > optima.values[0] - _PLAUSIBLE], count)
        information = self._problem.derivatives(centres)[..., :-1]
        sizes, directions = np.linalg.eigh(information)
        offsets = (
            directions @ (self._random.normal(size=centres.shape) / np.sqrt(sizes.clip(100)))[..., None]
        )[..., 0]
        for _ in range(30):
            walkers = 1 - np.abs(1 - np.abs(centres + offsets))  # reflected at the bounds
            if not (is_bad := np.isinf(self._log_density(walkers))).any():
                break
            offsets[is_bad] *= -0.5
        return walkers

    def _run(self, steps: int) -> tuple[Floats, Floats]:
        """The walkers and their log densities after each step."""
        jumps = emcee.moves.DEMove(gamma0=1.0)  # from one mode to another
        moves = [(emcee.moves.MHMove(self._proposal()), 0.5), (emcee.moves.DEMove(), 0.45), (jumps, 0.05)]
        sampler = emcee.EnsembleSampler(*self._walkers.shape, self._log_density, moves=moves, vectorize=True)
        seeded = np.random.RandomState(self._random.integers(2**32)).get_state()
        state = emcee.State(self._walkers, random_state=seeded)
        self._walkers = sampler.run_mcmc(state, steps, skip_initial_state_check=True).coords
        return sampler.get_chain(), sampler.get_log_prob()

    def _proposal(self) -> Any:
        centre, (sizes, directions) = (
            self._recent.mean(axis=0),
            np.linalg.eigh(np.atleast_2d(np.cov(self._recent.T))),
        )
        spreads = np.sqrt(sizes.clip(1e-30))

        def log_density(points: Floats) -> Floats:
            distances = np.square((points - centre) @ directions / spreads).sum(axis=1)
            return -(_TAILS + self._size) / 2 * np.log1p(distances / _TAILS)

        def propose(walkers: Floats, random: Any) -> tuple[Floats, Floats]:
            stretch = np.sqrt(_TAILS / random.chisquare(_TAILS, (len(walkers), 1)))
            points = centre + (stretch * random.normal(size=walkers.shape) * spreads) @ directions.T
            return points, log_density(walkers) - log_density(points)

        return propose


def diagnose(draws: Floats) -> Diagnostics:
    """The rank-normalised split R-hat and the bulk effective sample size (Vehtari and others 2021).

    The draws are as [chain, draw].
    """
    half = draws.shape[1] // 2
    if half < 2 or not np.ptp(draws) > 0:
        return Diagnostics(np.nan, np.nan)
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    bulk, tails = (
        special.ndtri((stats.rankdata(x).reshape(x.shape) - 3 / 8) / (x.size + 1 / 4))
        for x in (split, np.abs(split - np.median(split)))
    )

    def variances(x: Floats) -> tuple[float, float]:
        within = x.var(axis=1, ddof=1).mean()
        return within, within * (half - 1) / half + x.mean(axis=1).var(ddof=1)

    (within, whole), (tail_within, tail_whole) = variances(bulk), variances(tails)
    power = np.abs(np.fft.rfft(bulk - bulk.mean(axis=1, keepdims=True), 2 * half)) ** 2
    correlations = 1 - (within - np.fft.irfft(power.mean(axis=0))[:half] / half) / whole
    # Geyer's rule: add pairs of correlations while they are positive, and let them only fall.
    pairs = np.minimum.accumulate(np.r_[1, correlations[1 : half - half % 2]].reshape(-1, 2).sum(axis=1))
    time = max(2 * pairs[pairs > 0].sum() - 1, 1 / math.log10(split.size))
    return Diagnostics(math.sqrt(max(whole / within, tail_whole / tail_within)), split.size / time)

"""A mixture of t distributions that is fitted to some points, as a proposal for Metropolis and Hastings."""

from typing import Any

import numpy as np

from episweep_system.arrays import Floats

_TAILS = 7  # degrees of freedom
_MOST_COMPONENTS, _POINTS_PER_COMPONENT = 12, 40  # the latter for each dimension
_ITERATIONS = 15
_BROAD, _BROAD_WEIGHT = 1.5, 0.08  # One more component covers all the points, and is this much wider.


class Mixture:
    """It can follow a curved ridge or several modes, where a single normal distribution could not."""

    def __init__(self, points: Floats, random: np.random.Generator) -> None:
        count, self._size = points.shape
        whole = np.atleast_2d(np.cov(points.T)) + 1e-30 * np.eye(self._size)
        components = int(np.clip(count // (_POINTS_PER_COMPONENT * self._size), 1, _MOST_COMPONENTS))
        self._set(
            np.ones(components),
            random.choice(points, components),
            np.array([whole] * components) / components,
        )
        for _ in range(_ITERATIONS):  # of expectation and maximisation
            densities = self._log_densities(points)
            shares = np.exp(densities - np.logaddexp.reduce(densities))
            sizes = shares.sum(axis=1) + 1e-9
            centres = shares @ points / sizes[:, None]
            offsets = points - centres[:, None]
            scatter = (offsets.mT * shares[:, None]) @ offsets
            # A component with few points takes after the others, so that it cannot collapse.
            usual = (self._size + 2) * (scatter.sum(axis=0) / count + 1e-6 * whole)
            spreads = (scatter + usual) / (sizes + self._size + 2)[:, None, None]
            self._set(sizes, centres, spreads)
        self._set(
            np.r_[sizes + count / 50, _BROAD_WEIGHT * count],
            np.r_[centres, [points.mean(axis=0)]],
            np.r_[spreads, [_BROAD**2 * whole]],
        )

    def __call__(self, walkers: Floats, random: Any) -> tuple[Floats, Floats]:
        """New points, and the logarithm of Hastings' correction for each."""
        chosen = random.choice(len(self._weights), len(walkers), p=self._weights)
        steps = random.normal(size=walkers.shape) * np.sqrt(
            _TAILS / random.chisquare(_TAILS, (len(walkers), 1))
        )
        points = self._centres[chosen] + (self._roots[chosen] @ steps[..., None])[..., 0]
        before, after = np.logaddexp.reduce(self._log_densities(np.r_[walkers, points])).reshape(2, -1)
        return points, before - after

    def _set(self, weights: Floats, centres: Floats, spreads: Floats) -> None:
        sizes, directions = np.linalg.eigh(spreads)
        scales = np.sqrt(sizes.clip(1e-30))[:, None]
        self._weights, self._centres = weights / weights.sum(), centres
        self._roots, self._whitening = directions * scales, directions / scales
        self._heights = np.log(self._weights)[:, None] - np.log(scales).sum(axis=2)

    def _log_densities(self, points: Floats) -> Floats:
        """As [component, point], with the weights."""
        whitened = (points - self._centres[:, None]) @ self._whitening
        return self._heights - (_TAILS + self._size) / 2 * np.log1p(np.vecdot(whitened, whitened) / _TAILS)

"""The stages of a fit: search, profiles, posterior and curves."""

from dataclasses import dataclass

import numpy as np

from episweep.errors import InputError
from episweep.fitting import cautions
from episweep.fitting.bands import curves
from episweep.fitting.likelihoods import SMALLEST, Binomial, Normal
from episweep.fitting.optimiser import Optima, likelihood_of, maximise
from episweep.fitting.posterior import Diagnostics, diagnose, sample
from episweep.fitting.problem import Problem
from episweep.fitting.profiles import Profile, gradients, profile_all
from episweep_system.arrays import Floats

_ROUGH, _FINE = 1e-4, 1e-10  # in the log-likelihood: the tolerance of every start, and that of the best
_MOST_RESTARTS = 4
_PLAUSIBLE = 5.0  # below the highest log-likelihood: where the walkers may start


@dataclass(frozen=True)
class Estimation:
    """Each dict has the unknowns, and then R0."""

    values: dict[str, float]
    limits: dict[str, tuple[float, float]]
    profiles: dict[str, Profile]
    log_likelihood: float
    starts_at_best: int
    curves: list[dict[str, Floats]]
    draws: dict[str, Floats]
    diagnostics: dict[str, Diagnostics]
    warnings: list[str]


def estimate(problem: Problem, starts: int, draws: int, seed: int) -> Estimation:
    objective, size = likelihood_of(problem), len(problem.unknowns)
    optima = found = maximise(objective, _starts(problem, starts), _ROUGH, competes=True).ranked()
    best = optima.points[0]
    for _ in range(_MOST_RESTARTS):  # A profile may come upon a better optimum.
        polished = maximise(objective, best[None], _FINE)
        optima = Optima(*map(np.concatenate, zip(polished, optima, strict=True))).ranked()
        _check_possible(problem, best := optima.points[0], only_zeros=True)
        has_r0 = bool(problem.r0_name) and bool(0 < problem.r0(best[None])[0] < np.inf)
        profiles = profile_all(problem, optima, has_r0)
        highest = max(profiles, key=lambda profile: profile.log_likelihoods.max())
        if highest.log_likelihoods.max() < optima.values[0] + cautions.SAME_OPTIMUM / 10:
            break
        best = highest.points[highest.log_likelihoods.argmax()]
    best, names = optima.points[0], [*problem.unknowns.names, problem.r0_name][: size + has_r0]

    def named(points: Floats) -> dict[str, Floats]:
        columns = [*problem.unknowns.values(points).T, *([problem.r0(points)] if has_r0 else [])]
        return dict(zip(names, columns, strict=True))

    known = cautions.Identifiability(problem, best, [not np.isnan(p.limits).all() for p in profiles[:size]])
    slopes = gradients(problem, np.tile(best, (len(names), 1)), np.arange(len(names)))[1]
    # Along a flat direction, only the range of another unknown can end a profile.
    limits = {
        name: (np.nan, np.nan)
        if known.is_flat(slope) and not known.is_inert @ np.abs(slope)
        else profile.limits
        for name, profile, slope in zip(names, profiles, slopes, strict=True)
    }
    plausible = [p.points[p.log_likelihoods > optima.values[0] - _PLAUSIBLE] for p in profiles]
    plausible.append(optima.points[optima.values > optima.values[0] - _PLAUSIBLE])
    points = sample(problem, np.concatenate(plausible), draws, seed) if draws else None
    pooled = None if points is None else points.reshape(-1, size)
    drawn = (
        {}
        if points is None
        else {x: v.reshape(points.shape[:2]) for x, v in named(points.reshape(-1, size)).items()}
    )
    diagnostics = {name: diagnose(values) for name, values in drawn.items()}
    reached = int(np.count_nonzero(found.values > optima.values[0] - cautions.SAME_OPTIMUM))
    warnings = [
        *cautions.of_data(problem),
        *cautions.of_search(problem, optima, reached, len(found.values), bool(known.flat_sets())),
        *cautions.of_estimates(problem, best, limits, known),
        *cautions.of_residuals(problem, best),
        *cautions.of_posterior({name: x for name, x in diagnostics.items() if np.ptp(drawn[name]) > 0}),
    ]
    with np.errstate(all="ignore"):
        fitted = list(curves(problem, best, known.covariance, pooled, seed))
    values = {name: float(column[0]) for name, column in named(best[None]).items()}
    profiled = dict(zip(names, profiles, strict=True))
    return Estimation(
        values, limits, profiled, float(optima.values[0]), reached, fitted, drawn, diagnostics, warnings
    )


def _starts(problem: Problem, count: int) -> Floats:
    """Half are the candidates that fit best. The others are as they come, so that they differ."""
    values = problem.log_likelihood(problem.candidates)
    if not (sound := np.flatnonzero(np.isfinite(values))).size:
        _check_possible(problem, problem.candidates[0], only_zeros=False)
    best = sound[np.argsort(-values[sound], kind="stable")[: (count + 1) // 2]]
    return problem.candidates[list(dict.fromkeys([*best, *sound]))[:count]]


def _check_possible(problem: Problem, point: Floats, only_zeros: bool) -> None:
    """Name the first observation that cannot arise at this point."""
    with np.errstate(all="ignore"):
        densities = problem.log_densities(prediction := problem.predict(point[None]))
    if all(np.isnan(arguments[0]).all() for arguments in prediction):
        raise InputError(
            "every run failed, or gave no value for what is observed",
            "try `simulate` with values from the ranges in `estimate`, to see why",
        )
    for stream, arguments, density in zip(problem.streams, prediction, densities, strict=True):
        likelihood, values = stream.likelihood, stream.values[stream.rows]
        location = arguments[isinstance(likelihood, Binomial)][0]
        is_zero = (location <= SMALLEST) & (values > 0) & (not isinstance(likelihood, Normal))
        for i in np.flatnonzero(is_zero if only_zeros else ~np.isfinite(density[0])):
            stated = ", ".join(
                f"{name} = {0 if x[0, i] == SMALLEST else x[0, i]:.4g}"
                for name, x in zip(likelihood.arguments, arguments, strict=True)
            )
            remedy = "check the expression, the ranges in `estimate` and the initial values"
            if stream.data.times[stream.rows[i]] == problem.start and problem.counts_intervals(stream):
                remedy = "the first interval has no length, so let `start` be one interval earlier"
            cause = (
                f"{values[i]:g} cannot arise from {likelihood.name}({stated}), and no better values "
                "were found"
            )
            raise stream.data.refuse(stream.column, stream.rows[i], cause, remedy)

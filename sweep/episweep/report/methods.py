"""The paragraph for a paper's methods section, from what a result says of itself."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import xarray as xr

from episweep.errors import joined
from episweep.fitting.likelihoods import LIKELIHOODS
from episweep.report.views import number, short_name

_SOLVERS = {
    "taylor": "a Taylor series method",
    "rk4": "the classical fourth-order Runge–Kutta method",
    "stiff": "the Rosenbrock method Rodas5P",
}
_SAMPLES = {
    "sobol": "Saltelli's scheme on a scrambled Sobol sequence",
    "lhs": "Latin hypercube sampling",
    "morris": "Morris's trajectories",
    "fast": "the search curves of the extended Fourier amplitude sensitivity test",
    "shapley": "random orderings of the parameters",
}
_ESTIMATORS = {
    "sobol": (
        "First-order and total Sobol indices were estimated by the formulas of Saltelli and others (2010)"
    ),
    "morris": "Morris's elementary effects were summarised by μ*, μ and σ",
    "fast": "First-order and total indices were estimated by eFAST",
    "shapley": "Shapley effects were estimated by the method of Goda (2021)",
    "prcc": "Partial rank correlation coefficients (PRCC) were computed",
    "delta": "Borgonovo's δ indices were estimated from the ranks of the output",
    "pawn": "PAWN indices were estimated as the median of the Kolmogorov–Smirnov distances",
}


def of_sweep(result: xr.Dataset, analysis: str | None, baseline: str | None, fit: str | None) -> str:
    attributes, outputs = result.attrs, json.loads(result.attrs["outputs"])
    sentences = [_axis(axis, fit) for axis in json.loads(attributes["design"])]
    if (runs := result["status"].size) > 1:
        sentences.append(f"This made {runs:,} runs.")
    if times := json.loads(attributes["times"]):
        solver, used = json.loads(attributes["solver"]), json.loads(attributes.get("runs_by_method", "{}"))
        methods = joined(
            [_SOLVERS[name] + (f" ({count:,} runs)" if len(used) > 1 else "") for name, count in used.items()]
        )
        span = f"from t = {solver.get('start', times['first']):g} to {times['last']:g}"
        sentences.append(f"The equations were integrated {span} with {methods}, {_accuracy(solver)}.")
    if any("basis" in values.attrs for values in result.data_vars.values()):
        sentences.append("R₀ was computed by the next-generation matrix method.")
    if any(name.partition("[")[0].endswith(("_endemic", "regime")) for name in outputs):
        sentences.append(
            "Equilibria were found as roots of the equations, and their stability from the linearisation."
        )
    if baseline is not None:
        sentences.append(
            f"Each run was compared with the run of “{baseline}” at the same values of the other parameters."
        )
    if analysis is not None:
        sentences.append(f"{_ESTIMATORS[analysis]}, with 95% intervals.")
    return " ".join([*sentences, _software(attributes)])


def of_fit(fit: xr.DataTree) -> str:
    observe, priors, search, solver = (
        json.loads(fit.attrs[key]) for key in ("observe", "priors", "search", "solver")
    )
    streams = [
        f"{column} ~ {text}"
        if text.partition("(")[0].strip() in LIKELIHOODS
        else f"least squares between {column} and {text}"
        for column, text in observe.items()
    ]
    sentences = [
        f"The model was fitted to {fit.attrs['observations']:,} observations by maximum likelihood, "
        f"with {joined(streams)}.",
        f"The ranges and priors were {joined(list(_distributions(priors)))}.",
        f"The search used Fisher scoring from {search['starts']} starts (seed {search['seed']}), of which "
        f"{fit.attrs['starts_at_best']} reached the best fit. The intervals are 95% "
        "profile-likelihood intervals.",
        f"The equations were integrated from t = {solver['start']:g}, {_accuracy(solver)}.",
    ]
    if search["draws"]:
        sizes, estimate = fit["posterior"].sizes, fit["estimate"]
        sentences.append(
            f"The posterior was sampled by {sizes['chain']} independent ensembles of emcee, which gave "
            f"{sizes['chain'] * sizes['draw']:,} draws. R-hat was at most "
            f"{float(estimate['r_hat'].max()):.3f}, and the "
            f"effective sample size at least {float(estimate['ess'].min()):,.0f}."
        )
    return " ".join([*sentences, _software(fit.attrs)])


def _axis(axis: Mapping[str, Any], fit: str | None) -> str:
    if axis["kind"] == "scenarios":
        return f"The scenarios were {joined([f'“{label}”' for label in axis['values']])}."
    names, first = joined(list(map(short_name, axis["vary"]))), next(iter(axis["vary"].values()))
    if axis["kind"] == "grid":
        return (
            f"{names} took {first['count']:,} values from {number(first['first'], 4)} to "
            f"{number(first['last'], 4)}."
        )
    if axis["kind"] == "table":
        source = f"draws from the posterior of the fit “{fit}”" if fit else "rows of a table"
        return f"The values of {names} were {first['count']:,} {source}."
    return (
        f"Parameters were sampled by {_SAMPLES[axis['kind']]} (n = {axis['n']:,}, seed {axis['seed']}), with "
        f"{joined(list(_distributions(axis['vary'])))}."
    )


def _distributions(given: Mapping[str, Any]) -> Iterator[str]:
    def arguments(values: Any) -> str:
        if isinstance(values, dict):
            return ", ".join(f"{key} = {x:.4g}" for key, x in values.items())
        return ", ".join(f"{x:.4g}" for x in values)

    for name, description in given.items():
        (kind, values), *truncation = description.items()
        text = values["name"] if kind == "scipy" else f"{kind}({arguments(values)})"
        yield f"{short_name(name)} ~ {text}" + "".join(
            f" truncated at {arguments(ends)}" for _, ends in truncation
        )


def _accuracy(solver: Mapping[str, Any]) -> str:
    if solver["dt"]:
        return f"at a fixed step of {solver['dt']:g}"
    return f"at a relative tolerance of {solver['rtol']:g}" + (
        f" and an absolute one of {solver['atol']:g}" if "atol" in solver else ""
    )


def _software(attributes: Mapping[Any, Any]) -> str:
    known = json.loads(attributes["versions"])
    spelled = {
        "python": "Python",
        "numpy": "NumPy",
        "scipy": "SciPy",
        "numba": "Numba",
        "SALib": "SALib",
        "emcee": "emcee",
    }
    others = joined([f"{name} {known[key]}" for key, name in spelled.items() if key in known])
    return f"The software was episweep {known['episweep']}, with {others}."

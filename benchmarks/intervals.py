"""How often each method's 95% intervals hold the true index, on the kinds of output that epidemics give.

The true values come from large samples of the same formulas in NumPy, and use nothing of episweep.
"""

import itertools
import math
import sys
import warnings

import numpy as np
from scipy import stats

import episweep as es

MODEL = es.Model(
    """
    S' = 0
    ratio = beta/(gamma + mu)
    endemic = max(0, mu/(gamma + mu) - mu/beta)
    rare = max(0, ratio - 1.38)
    growth = exp(120*(beta - gamma))
    margin = (beta - 2*gamma - mu)/S/1000
    """,
    {"beta": 0.1, "gamma": 0.1, "mu": 0.025, "idle": 0},
    {"S": 1.4e9},
)
BOUNDS = {"beta": (0.02, 0.16), "gamma": (0.08, 0.12), "mu": (0.01, 0.04), "idle": (0, 1)}
FORMULAS = {
    "ratio": lambda b, g, m, _: b / (g + m),
    "endemic": lambda b, g, m, _: np.maximum(0, m / (g + m) - m / b),
    "rare": lambda b, g, m, _: np.maximum(0, b / (g + m) - 1.38),
    "growth": lambda b, g, m, _: np.exp(120 * (b - g)),
    "margin": lambda b, g, m, _: (b - 2 * g - m) / 1.4e12,
}
LOW, HIGH = np.transpose(list(BOUNDS.values()))
D = len(BOUNDS)


def on_the_cube(formula):
    return lambda u: formula(*np.moveaxis(LOW + u * (HIGH - LOW), -1, 0))


def variance_shares(f):
    """First-order and total indices and Shapley effects, from the variance that each subset explains."""
    a, b = np.split(stats.qmc.Sobol(2 * D, seed=1).random(2**20), 2, axis=1)
    y, explained = f(a), {}
    for kept in itertools.product([False, True], repeat=D):
        explained[kept] = 1 - np.mean((y - f(np.where(kept, a, b))) ** 2) / 2 / y.var()
    gains = np.zeros((D, D))
    for kept, i in itertools.product(explained, range(D)):
        if not kept[i]:
            gain = explained[(*kept[:i], True, *kept[i + 1 :])] - explained[kept]
            gains[sum(kept), i] += gain / math.comb(D - 1, sum(kept))
    return {"S1": gains[0], "ST": gains[-1], "shapley_normalized": gains.mean(axis=0)}


def mean_effect_sizes(f):
    """Morris's μ*, over the whole grid of four levels."""
    y = f(np.stack(np.meshgrid(*[np.linspace(0, 1, 4)] * D, indexing="ij"), axis=-1))
    return np.array([1.5 * np.abs(y.take([2, 3], i) - y.take([0, 1], i)).mean() for i in range(D)])


def rank_measures(f):
    u = stats.qmc.Sobol(D, seed=2).random(2**20)
    y = f(u)
    precision = np.linalg.inv(np.corrcoef(stats.rankdata(np.c_[u, y], axis=0).T))
    slides = [[y[(10 * x).astype(int) == k] for k in range(10)] for x in u.T]
    grid = np.quantile(y, np.linspace(0, 1, 2001))
    below = lambda values: np.sort(values).searchsorted(grid, "right") / len(values)  # noqa: E731
    whole = below(y)
    return {
        "PRCC": -precision[-1, :-1] / np.sqrt(precision[-1, -1] * precision.diagonal()[:-1]),
        "median": np.median([[np.abs(below(part) - whole).max() for part in parts] for parts in slides], 1),
    }


def distances(f):
    """Borgonovo's δ, by a double loop."""
    edges = np.unique(np.quantile(f(stats.qmc.Sobol(D, seed=3).random(2**20)), np.linspace(0, 1, 201)))
    inner, found = stats.qmc.Sobol(D, seed=4).random(2**16), []
    for i in range(D):
        fixed = (np.where(np.arange(D) == i, (k + 0.5) / 200, inner) for k in range(200))
        counts = np.array([np.bincount(edges.searchsorted(f(u)), minlength=len(edges) + 1) for u in fixed])
        found.append(np.abs(counts - counts.mean(axis=0)).sum(axis=1).mean() / 2 / len(inner))
    return np.array(found)


def truth(formula):
    f = on_the_cube(formula)
    return variance_shares(f) | rank_measures(f) | {"mu_star": mean_effect_sizes(f), "delta": distances(f)}


RANGES = {name: es.uniform(*ends) for name, ends in BOUNDS.items()}
METHODS = {
    "sobol": (es.sobol, 1024, ["S1", "ST"]),
    "shapley": (es.shapley, 1024, ["shapley_normalized"]),
    "fast": (es.fast, 1025, ["S1", "ST"]),
    "morris": (es.morris, 64, ["mu_star"]),
    "prcc": (es.lhs, 1024, ["PRCC"]),
    "pawn": (es.lhs, 1024, ["median"]),
    "delta": (es.lhs, 1024, ["delta", "S1"]),
}


def estimates(method, seed, scale):
    design, n, _ = METHODS[method]
    result = es.sweep(MODEL, design(RANGES, scale * n, seed), [f"{name}_final" for name in FORMULAS], [0, 1])
    return es.sensitivity(result, method=method)


def main(seeds=100, scale=1):
    warnings.simplefilter("ignore", es.RunWarning)  # of small samples
    true = {name: truth(formula) for name, formula in FORMULAS.items()}
    print(f"| Method, index | n | {' | '.join(FORMULAS)} |\n|---|---|{'---|' * len(FORMULAS)}")
    for method, (_, n, keys) in METHODS.items():
        trees = [estimates(method, seed, scale) for seed in range(seeds)]
        for key in keys:
            cells = []
            for name in FORMULAS:
                nodes = [tree[f"{name}_final"] for tree in trees]
                found, widths = (np.array([node[k] for node in nodes]) for k in (key, f"{key}_conf"))
                exact = true[name][key]
                held = np.abs(found - exact) <= widths + 1e-4 * np.abs(exact).max()  # the truth's own error
                # An index that comes out as exactly 0 would be a free success.
                cells.append(f"{100 * held[:, found.any(axis=0) | (exact != 0)].mean():.0f}")
            print(f"| `{method}`, `{key}` | {scale * n:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

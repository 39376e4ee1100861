"""R0, the endemic level and the regime through `es.sweep`, against a loop of SciPy's `root` and `eigvals`.

svlit at 1,000,000 points, with each parameter drawn within ±25% and beta from a tenth of its value up.
Then the wait for a first result from a 30-compartment model, with nothing cached.
"""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import sympy as sp
from scipy.linalg import eigvals
from scipy.optimize import root

import episweep as es
from cases import age_structured_seir
from timing import processor, race, report_ratio

POINTS, PEER_POINTS, ROUNDS = 1_000_000, 4000, 5


def scipy_loop(model):
    """It has the exact Jacobian, the formula for R0 and a start near the root, and solves only if R0 > 1."""
    system = model.system
    arguments = system.states, system.parameters
    rates = sp.lambdify(arguments, system.rates, "math", cse=True)
    jacobian = sp.lambdify(
        arguments, sp.Matrix(system.rates).jacobian(system.states).tolist(), "math", cse=True
    )
    r0_of = sp.lambdify(sp.symbols(list(model.parameters)), model.r0(), "math")
    start = es.equilibria(model)[list(model.states)].isel(equilibrium=-1).to_dataarray().to_numpy()

    def run(points):
        found = []
        for values in points.T.tolist():
            r0, level, regime = r0_of(*values), 0.0, 0
            if r0 > 1:
                x = root(rates, start, (values,), jac=jacobian).x
                level, regime = x[3], 1 if eigvals(jacobian(x, values)).real.max() < 0 else 3
            found.append((r0, level, regime))
        return np.transpose(found)

    return run


def first_result():
    start = time.perf_counter()
    result = es.sweep(age_structured_seir(), es.grid(beta=[1, 4]), ["R0", "I0_endemic", "regime"])
    assert result["regime"].values.tolist() == [0, 1]
    print(f"{time.perf_counter() - start:.0f} s")


def main():
    model, rng = es.load_model("svlit"), np.random.default_rng(1)
    points = np.array(list(model.parameters.values()))[:, None] * rng.uniform(0.75, 1.25, (11, POINTS))
    points[1] = rng.uniform(0.002, 0.025, POINTS)
    design, loop = es.table(dict(zip(model.parameters, points, strict=True))), scipy_loop(model)

    def episweep():
        result = es.sweep(model, design, ["R0", "I_endemic", "regime"], workers=2)
        return result.drop_vars("status").to_dataarray().to_numpy()

    agree = np.isclose(episweep()[:, :PEER_POINTS], loop(points[:, :PEER_POINTS]), rtol=1e-6).all(axis=0)
    assert agree.mean() > 0.9
    seconds = race({"ours": episweep, "loop": lambda: loop(points[:, :PEER_POINTS])}, ROUNDS)
    ours, theirs = seconds["ours"] / POINTS * 1e6, seconds["loop"] / PEER_POINTS * 1e6
    print(f"{processor()}; the loop misses the endemic root at {1 - agree.mean():.1%} of its points\n")
    print("| Equilibria | µs per point |\n|---|---|")
    print(f"| es.sweep, 2 workers | {ours:.2f} |\n| SciPy loop | {theirs:.0f} |\n")
    report_ratio("against the SciPy loop", theirs / ours, 100)

    with tempfile.TemporaryDirectory() as empty:
        for label in ("with nothing cached (target 60 s)", "cached"):
            print(f"first result for 30 compartments, {label}: ", end="", flush=True)
            subprocess.run(
                [sys.executable, __file__, "first"], env=os.environ | {"EPISWEEP_CACHE": empty}, check=True
            )


if __name__ == "__main__":
    first_result() if sys.argv[1:] else main()

"""`seiri_fixed` swept over β, against jitcdde at equal measured error on one core.

jitcdde is compiled once, and β is passed in. It starts at t = τ, from the ordinary equations that hold until
then, which it integrates too: its past must be continuous in the states, and the onset jumps at τ.
"""

import contextlib
import os
import tempfile
import warnings

os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # before any library starts its threads

import numpy as np
import symengine
from jitcdde import jitcdde, t, y

import episweep as es
from timing import processor, race, report_ratio

MODEL, END, TARGET = es.load_model("seiri_fixed"), 30.0, 1e-6
BETAS = np.random.default_rng(1).uniform(0.45, 0.75, 2**14)
CHECKED, THEIR_RUNS = 64, 256
TOLERANCES = 10 ** np.arange(-2, -10.01, -0.25)


def ours(rtol, betas):
    design, outputs = es.table({"beta": betas}), [f"{state}_final" for state in MODEL.states]
    return lambda: (
        es.sweep(MODEL, design, outputs, [0, END], rtol=rtol, workers=1)[outputs].to_dataarray().values.T
    )


def compile_jitcdde():
    alpha, gamma, b, tau = (MODEL.parameters[name] for name in ("alpha", "gamma", "b", "tau"))
    beta, started = symengine.symbols("beta started")
    incidence = beta * y(0) * y(2)
    onset = started * np.exp(-b * tau) * beta * y(0, t - tau) * y(2, t - tau)
    rates = [
        b - incidence - b * y(0),
        incidence - onset - b * y(1),
        onset + alpha * y(3) - (gamma + b) * y(2),
        gamma * y(2) - (alpha + b) * y(3),
    ]
    solver = jitcdde(rates, control_pars=[beta, started], max_delay=tau, delays=[tau], verbose=False)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # away from any pyproject.toml
        solver.compile_C()
    start = list(MODEL.initial.values())

    def one(rtol, value):
        solver.purge_past()
        solver.constant_past(start, time=0.0)
        solver.set_integration_parameters(rtol=rtol, atol=1e-3 * rtol, first_step=0.1, max_step=tau)
        solver.set_parameters(value, 0.0)
        solver.adjust_diff()
        solver.integrate(tau)
        solver.set_parameters(value, 1.0)
        solver.jump(np.zeros(4), tau, 1e-9)
        return solver.integrate(END)

    return lambda rtol, betas: lambda: np.array([one(rtol, value) for value in betas])


def loosest(prepare, exact):
    for rtol in TOLERANCES:
        if (error := np.abs(prepare(rtol, BETAS[:CHECKED])() - exact).max() / exact.max()) <= TARGET:
            return rtol, error
    raise SystemExit("no tolerance reaches the target")


def main():
    warnings.simplefilter("ignore", UserWarning)  # jitcdde's, on each step past a target time
    theirs = compile_jitcdde()
    exact = theirs(1e-11, BETAS[:CHECKED])()
    contenders, runs = {"episweep": ours, "jitcdde": theirs}, {"episweep": len(BETAS), "jitcdde": THEIR_RUNS}
    settings = {name: loosest(prepare, exact) for name, prepare in contenders.items()}
    seconds = race(
        {name: contenders[name](settings[name][0], BETAS[: runs[name]]) for name in runs}, rounds=11
    )
    print(f"{processor()}\n\n| Delay | rtol | Error | µs per run |\n|---|---|---|---|")
    for name, (rtol, error) in settings.items():
        print(f"| {name} | {rtol:.1e} | {error:.1e} | {seconds[name] / runs[name] * 1e6:.3g} |")
    report_ratio(
        "\nagainst jitcdde", seconds["jitcdde"] / THEIR_RUNS / (seconds["episweep"] / len(BETAS)), 80
    )


if __name__ == "__main__":
    main()

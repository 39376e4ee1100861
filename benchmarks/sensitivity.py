"""A whole Sobol study of `svlit`, against plain SALib on six outputs that cost nothing to compute."""

import tracemalloc

import numpy as np
from SALib.analyze import sobol as analyser
from SALib.sample import sobol as sampler

import episweep as es
from timing import processor, race, report_ratio

MODEL, N = es.load_model("svlit"), 65_536
RANGES = es.within(MODEL, percent=25)
OUTPUTS = ["R0", *(f"{state}_endemic" for state in MODEL.states)]


def sweep(n=N):
    return es.sweep(MODEL, es.sobol(RANGES, n, seed=1), OUTPUTS)


def salib():
    problem = {"num_vars": len(RANGES), "names": list(RANGES), "bounds": [d.support for d in RANGES.values()]}
    x = sampler.sample(problem, N, calc_second_order=False, seed=1)
    return [
        analyser.analyze(problem, x[:, i] * x[:, i + 1], calc_second_order=False, seed=1) for i in range(6)
    ]


def main():
    sweep(64)  # loads the kernels
    seconds = race(
        {"episweep": lambda: es.sensitivity(sweep()), "SALib": salib}, rounds=1
    )  # SALib takes minutes
    tracemalloc.start()
    result = sweep()
    es.sensitivity(result)
    peak, outputs = tracemalloc.get_traced_memory()[1], sum(result[name].nbytes for name in OUTPUTS)
    print(f"{processor()}\n\n| Sobol study | Seconds |\n|---|---|")
    for name, spent in seconds.items():
        print(f"| {name} | {spent:.1f} |")
    report_ratio("\nagainst SALib", seconds["SALib"] / seconds["episweep"], 5)
    sizes = np.array([peak, outputs, result.nbytes]) / 1e6
    print("peak memory {:.0f} MB, for outputs of {:.0f} MB in a result of {:.0f} MB".format(*sizes))


if __name__ == "__main__":
    main()

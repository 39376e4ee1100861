"""How long a user waits: in fresh processes, which compile all that they need."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import processor

STUDY = """
model = "svlit"
[sweeps.small]
design = "grid"
vary.omega = { start = 0, stop = 1, count = 11 }
times = { stop = 100, count = 101 }
outputs = ["R0", "I_endemic", "I"]
"""
LIBRARIES = (
    "import dask.threaded, jinja2, netCDF4, numba, scipy.linalg, sympy, xarray, "
    "matplotlib.figure, matplotlib.backends.backend_agg"
)
SWEEP = "import episweep as es, cases; m = {}; es.sweep(m, es.grid(beta=[0.5, 1]), [m.states[1]], [0, 1])"
STEADY = (
    "import episweep as es, cases; "
    "es.sweep(cases.age_structured_seir(), es.grid(beta=[1, 4]), ['R0', 'I0_endemic', 'regime'])"
)


def seconds(arguments):
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], cwd=Path(__file__).parent, check=True, capture_output=True)
    return time.perf_counter() - start


def main():
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "study.toml").write_text(STUDY)
        study = ["-m", "episweep", "run", f"{folder}/study.toml", "--out", folder, "--overwrite"]
        tasks = {
            "a sweep of `svlit`": ["-c", SWEEP.format("es.load_model('svlit')")],
            "a sweep of 102 compartments": ["-c", SWEEP.format("cases.age_structured_seir(34)")],
            "R0, a level and the regime of 30 compartments": ["-c", STEADY],
            "a small study with figures and report": study,
            "importing its libraries": ["-c", LIBRARIES],
            "`episweep --help`": ["-m", "episweep", "--help"],
        }
        rounds = [{name: seconds(task) for name, task in tasks.items()} for _ in range(5)]
    waits = {name: statistics.median(times[name] for times in rounds) for name in tasks}
    print(f"{processor()}\n\n| Task | Seconds |\n|---|---|")
    for name, wait in waits.items():
        print(f"| {name} | {wait:.1f} |")
    ratio = waits["a small study with figures and report"] / waits["importing its libraries"]
    print(f"\nthe study takes {ratio:.2f}x the imports (target at most 1.5x{', MISSED' * (ratio > 1.5)})")


if __name__ == "__main__":
    main()

"""Hand-written RK4 for svlit, to measure the generated kernels against."""

import ctypes
import subprocess
from pathlib import Path

import numba
import numpy as np


def vectorised_c(folder, width, group):
    """Compile svlit_rk4.c for `group` vectors of `width` doubles side by side."""
    library = Path(folder) / f"svlit_{width}_{group}.so"
    flags = ["-O3", "-march=native", "-fopenmp", "-shared", "-fPIC", f"-DWIDTH={width}", f"-DGROUP={group}"]
    subprocess.run(["cc", *flags, Path(__file__).with_name("svlit_rk4.c"), "-o", library], check=True)
    function = ctypes.CDLL(str(library)).integrate
    array = np.ctypeslib.ndpointer(np.float64, flags="C")
    function.argtypes = [array, array, array, ctypes.c_long, ctypes.c_long, ctypes.c_double, ctypes.c_int]

    def integrate(parameters, initial, steps, h, threads):
        final = np.empty((5, parameters.shape[1]))
        function(parameters, initial, final, parameters.shape[1], steps, h, threads)
        return final

    return integrate


def scalar_numba(parameters, initial, steps, h, threads):
    """One run at a time in each thread, with every value in a register."""
    numba.set_num_threads(threads)
    return _scalar(parameters, initial, steps, h)


_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}


@numba.njit(inline="always", **_OPTIONS)
def _rates(y, c):
    S, V, L, I, T = y
    Lambda, beta, omega, rho1, mu, p, l, delta, rho, alpha, gamma = c
    incidence = beta * S * (I / (1 + omega * I) + rho1 * T)
    return (
        Lambda - incidence - (mu + p) * S,
        p * S - mu * V,
        l * incidence - (mu + delta) * L + rho * T,
        (1 - l) * incidence + delta * L - (mu + alpha + gamma) * I,
        gamma * I - (mu + rho) * T,
    )


@numba.njit(inline="always", **_OPTIONS)
def _along(y, h, k):
    return y[0] + h * k[0], y[1] + h * k[1], y[2] + h * k[2], y[3] + h * k[3], y[4] + h * k[4]


@numba.njit(parallel=True, **_OPTIONS)
def _scalar(parameters, initial, steps, h):
    final = np.empty((5, parameters.shape[1]))
    for run in numba.prange(parameters.shape[1]):
        v = parameters[:, run]
        c = v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], v[8], v[9], v[10]
        y = initial[0], initial[1], initial[2], initial[3], initial[4]
        for _ in range(steps):
            k1 = _rates(y, c)
            k2 = _rates(_along(y, h / 2, k1), c)
            k3 = _rates(_along(y, h / 2, k2), c)
            k4 = _rates(_along(y, h, k3), c)
            y = _along(y, h / 6, _along(_along(_along(k1, 2.0, k2), 2.0, k3), 1.0, k4))
        for i in range(5):
            final[i, run] = y[i]
    return final

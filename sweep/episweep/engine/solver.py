"""The options of time integration."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from episweep import checks
from episweep.design.design import Column
from episweep.errors import InputError, under
from episweep_kernels.integration import METHODS, Method, Stepping


@dataclass(frozen=True)
class Solver:
    method: str
    rtol: float
    dt: float | None
    max_dt: float | None
    max_steps: int

    def stepping(self, times: Column, obstacle: str) -> Stepping:
        """`obstacle` is a term that has no Taylor series, or empty."""
        span, step = float(times[-1] - times[0]), self.dt or self.max_dt
        if step and span / step > self.max_steps:
            key = "dt" if self.dt else "max_dt"
            with under(key):
                raise InputError(
                    f"{key} = {step:g} needs {span / step:.3g} steps, but max_steps is {self.max_steps}",
                    "raise one of them",
                )
        if self.method == "taylor" and obstacle:
            with under("method"):
                raise InputError(f"{obstacle} has a corner, where a Taylor series fails", 'use method "auto"')
        automatic: Method = "rk4" if self.dt or obstacle else "taylor"
        method = next((method for method in METHODS if method == self.method), automatic)
        return Stepping(method, self.method == "auto", self.rtol, self.dt, self.max_dt, self.max_steps)


def read_solver(
    method: str = "auto",
    rtol: float = 1e-6,
    dt: float | None = None,
    max_dt: float | None = None,
    max_steps: int = 1_000_000,
) -> Solver:
    with under("method"):
        checks.choice(method, "method", ("auto", *METHODS))
    with under("rtol"):
        rtol = checks.number(rtol, "rtol")
        if not 1e-14 <= rtol <= 0.1:
            raise InputError(f"rtol is {rtol:g}", "it must lie between 1e-14 and 0.1")
    with under("dt"):
        dt = None if dt is None else checks.positive(dt, "dt")
        if dt and method not in ("auto", "rk4"):
            raise InputError(
                f'dt fixes the step of RK4, but the method is "{method}"', "limit its steps with max_dt"
            )
    with under("max_dt"):
        max_dt = None if max_dt is None else checks.positive(max_dt, "max_dt")
        if dt and max_dt:
            raise InputError("max_dt limits error control, which dt turns off", "give one of them")
    with under("max_steps"):
        return Solver(method, rtol, dt, max_dt, checks.whole(max_steps, "max_steps", least=1))


def read_times(values: Any) -> Column:
    times = checks.series(values, "times")
    if len(times) < 2:
        raise InputError(
            "times needs a start and an end", f"give at least two, as in [0, {times[0] or 100:g}]"
        )
    if (late := np.flatnonzero(times[1:] <= times[:-1])).size:
        i = late[0]
        raise InputError(
            f"times are out of order: {times[i + 1]:g} follows {times[i]:g}", "they must increase"
        )
    return times

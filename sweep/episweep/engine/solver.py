"""The options of time integration."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from episweep import checks
from episweep.design.design import Column
from episweep.errors import InputError, under
from episweep_kernels.integration import Stepping


@dataclass(frozen=True)
class Solver:
    method: str
    rtol: float
    dt: float | None
    max_dt: float | None
    max_steps: int

    def stepping(self, times: Column, depends_on_time: bool) -> Stepping:
        span = float(times[-1] - times[0])
        # Error control cannot see an event that a step jumps clean over, such as a brief campaign.
        longest = self.max_dt or span / (200 if depends_on_time else 8)
        step = self.dt or longest
        if (self.dt or self.max_dt) and span / step > self.max_steps:
            key = "dt" if self.dt else "max_dt"
            with under(key):
                raise InputError(
                    f"{key} = {step:g} needs {span / step:.3g} steps, but max_steps is {self.max_steps}",
                    "raise one of them",
                )
        return Stepping(step, self.rtol, self.max_steps)


def read_solver(
    method: str = "auto",
    rtol: float = 1e-6,
    dt: float | None = None,
    max_dt: float | None = None,
    max_steps: int = 1_000_000,
) -> Solver:
    with under("method"):
        checks.choice(method, "method", ("auto", "rk4"))
    with under("rtol"):
        rtol = checks.number(rtol, "rtol")
        if not 1e-14 <= rtol <= 0.1:
            raise InputError(f"rtol is {rtol:g}", "it must lie between 1e-14 and 0.1")
    with under("dt"):
        dt = None if dt is None else checks.positive(dt, "dt")
    with under("max_dt"):
        max_dt = None if max_dt is None else checks.positive(max_dt, "max_dt")
        if dt and max_dt:
            raise InputError("max_dt limits error control, which dt turns off", "give one of them")
    with under("max_steps"):
        return Solver("rk4", rtol, dt, max_dt, checks.whole(max_steps, "max_steps", least=1))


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

"""Reads the design of a sweep in a study file."""

import inspect
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from episweep import checks
from episweep.design.design import Design
from episweep.design.distributions import DISTRIBUTIONS, Distribution, truncated, within
from episweep.design.drawn import fast, lhs, morris, shapley
from episweep.design.listed import grid, table
from episweep.design.saltelli import sobol
from episweep.errors import InputError, under
from episweep.model.model import Model
from episweep.model.names import canonical

_SAMPLERS: dict[str, Callable[..., Design]] = {
    make.__name__: make for make in (sobol, morris, fast, lhs, shapley)
}
_OWN_KEYS = {"grid": (), "table": ()} | {
    kind: tuple(inspect.signature(make).parameters)[1:] for kind, make in _SAMPLERS.items()
}
_OTHERS = "*"
_MOST_POINTS = 10**8


def design_keys(sweep: dict[str, Any]) -> tuple[list[str], list[str]]:
    """The keys that this sweep's design may have, and those that it must."""
    if "design" not in sweep:
        known = ["design", "vary", *_OWN_KEYS["sobol"]]
        return known, ["design"] * any(key in sweep for key in known)
    with under("design"):
        kind = checks.choice(sweep["design"], "design", _OWN_KEYS)
    return ["design", "vary", *["grid"] * (kind != "grid"), *_OWN_KEYS[kind]], ["vary", *_OWN_KEYS[kind][:1]]


def read_design(sweep: dict[str, Any], model: Model) -> Design:
    if (kind := sweep.get("design")) is None:
        return Design()
    crossed = _listed(sweep, "grid", grid) if "grid" in sweep else Design()
    if kind in _SAMPLERS:
        options = {key: sweep[key] for key in _OWN_KEYS[kind] if key in sweep}
        design = _SAMPLERS[kind](_distributions(sweep, model, crossed.names), **options)
    else:
        design = _listed(sweep, "vary", grid if kind == "grid" else lambda **columns: table(columns))
    with under("grid"):
        return crossed * design


def read_points(written: Any, what: str, **defaults: float) -> Any:
    """A list as it stands, or the points of a range."""
    if not isinstance(written, dict):
        return written
    span = defaults | written
    checks.keys(span, what, ("start", "stop", "count", "spacing"), required=("start", "stop", "count"))
    count = checks.whole(span["count"], f"the count of {what}", least=2)
    if count > _MOST_POINTS:
        raise InputError(f"{what} has {count:,} points", f"the most is {_MOST_POINTS:,}")
    logarithmic = checks.choice(span.get("spacing", "linear"), "spacing", ("linear", "log")) == "log"
    read = checks.positive if logarithmic else checks.number
    start, stop = (read(span[end], f"the {end} of {what}") for end in ("start", "stop"))
    if not logarithmic:
        return np.linspace(start, stop, count)
    # The last bits of `np.geomspace` depend on the type of CPU, and the shards of a sweep must agree.
    points = np.float_power(10, np.linspace(math.log10(start), math.log10(stop), count))
    points[[0, -1]] = start, stop
    return points


def _listed(sweep: dict[str, Any], key: str, make: Callable[..., Design]) -> Design:
    columns = {}
    with under(key):
        for name, written in checks.mapping(sweep[key], key).items():
            with under(name):
                columns[name] = read_points(written, f"{key}.{name}")
        return make(**columns)


def _distributions(sweep: dict[str, Any], model: Model, crossed: tuple[str, ...]) -> dict[str, Distribution]:
    found: dict[str, Distribution] = {}
    with under("vary"):
        given = checks.mapping(sweep["vary"], "vary")
        taken = set(map(canonical, (*given, *crossed)))
        for name, written in given.items():
            with under(name):
                if name == _OTHERS:
                    if not (isinstance(written, dict) and written.keys() == {"within"}):
                        raise InputError(
                            "all other parameters can only vary in percent", 'write { within = "20%" }'
                        )
                    ranges = within(model, percent=_percent(written["within"]))
                    found |= {other: spread for other, spread in ranges.items() if other not in taken}
                else:
                    found[name] = _distribution(written, name, model)
    return found


def _distribution(written: Any, name: str, model: Model) -> Distribution:
    if not (isinstance(written, dict) and len(kinds := written.keys() - {"truncated"}) == 1):
        raise InputError(
            f"vary.{name} needs one distribution", f"write vary.{name} = {{ uniform = [low, high] }}"
        )
    kind = checks.choice(kinds.pop(), "distribution", [*DISTRIBUTIONS, "within"])
    if kind == "within":
        whole = within(model, name, percent=_percent(written[kind]))[name]
    elif kind.endswith("uniform"):
        whole = DISTRIBUTIONS[kind](**_bounds(written[kind], kind, required=("low", "high")))
    elif isinstance(written[kind], dict):
        whole = DISTRIBUTIONS[kind](**written[kind])
    else:
        whole = DISTRIBUTIONS[kind](written[kind])  # refused, with the names that it takes
    return truncated(whole, **_bounds(written["truncated"], "truncated")) if "truncated" in written else whole


def _bounds(written: Any, what: str, required: tuple[str, ...] = ()) -> dict[str, Any]:
    if isinstance(written, list) and len(written) == 2:
        return {"low": written[0], "high": written[1]}
    if not isinstance(written, dict):
        raise InputError(f"{what} needs two bounds", f"write {what} = [low, high]")
    checks.keys(written, what, ("low", "high"), required)
    return written


def _percent(written: Any) -> float:
    if not (
        isinstance(written, str) and (found := re.fullmatch(r"\s*±?\s*(\d+\.?\d*|\.\d+)\s*%\s*", written))
    ):
        raise InputError(f"within is {written!r}", 'write it with its sign, as in "20%"')
    return float(found[1])

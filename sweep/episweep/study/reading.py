"""Reads a study file into checked plans."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from episweep import checks
from episweep.design.design import Design
from episweep.design.distributions import DISTRIBUTIONS, Distribution
from episweep.design.listed import grid, table
from episweep.design.saltelli import sobol
from episweep.documents import read_document
from episweep.engine.plan import Plan, plan_sweep
from episweep.engine.solver import read_solver
from episweep.errors import InputError, under
from episweep.model.files import find_model, load_model
from episweep.model.model import Model
from episweep.model.names import canonical

_MODEL_KEYS = ("model", "scenario", "set")
_SOLVER_KEYS = tuple(inspect.signature(read_solver).parameters)
_DESIGN_KEYS = {"grid": (), "table": (), "sobol": ("n", "seed", "second_order")}
_MOST_POINTS = 10**8


def read_study(path: Path) -> dict[str, Plan]:
    """Each sweep's plan, by its name."""
    document = read_document(path)
    study = document.content
    with document.placing():
        if "equations" in study:
            raise InputError("this is a model, not a study", f'write a study with model = "{path.name}"')
        checks.keys(study, "the study", (*_MODEL_KEYS, *_SOLVER_KEYS, "sweeps"))
        options = {key: study[key] for key in _SOLVER_KEYS if key in study}
        read_solver(**options)
        shared = _Subject().refined(study, path.parent) if study.keys() & _MODEL_KEYS else _Subject()
        plans: dict[str, Plan] = {}
        with under("sweeps"):
            for name, sweep in checks.mapping(study.get("sweeps", {}), "sweeps").items():
                with under(name):
                    _check_file_name(name, plans)
                    keys = checks.mapping(sweep, f"[sweeps.{name}]")
                    plans[name] = _plan(
                        shared.refined(keys, path.parent).model, options | keys, f"[sweeps.{name}]"
                    )
            if not plans:
                raise InputError("the study has no sweeps", "add a table such as [sweeps.first]")
    return plans


@dataclass(frozen=True)
class _Subject:
    """A model, a scenario of it, and values on top of that."""

    base: Model | None = None
    scenario: str | None = None
    values: dict[str, Any] = field(default_factory=dict)

    def refined(self, keys: dict[str, Any], folder: Path) -> "_Subject":
        """With what `keys` say. Another model inherits nothing, for it may have none of the same names."""
        if "model" in keys:
            with under("model"):
                base = load_model(find_model(keys["model"], folder))
            return _Subject(base)._with(keys)
        return self._with(keys)

    @property
    def model(self) -> Model:
        if self.base is None:
            raise InputError("no model is named", 'add model = "…" at the top of the study, or to each sweep')
        with under("scenario"):
            model = self.base if self.scenario is None else self.base.with_scenario(self.scenario)
        with under("set"):
            return model.with_values(**self.values)

    def _with(self, keys: dict[str, Any]) -> "_Subject":
        with under("set"):
            own = checks.mapping(keys.get("set", {}), "[set]")
        kept = {
            name: value for name, value in self.values.items() if canonical(name) not in map(canonical, own)
        }
        subject = _Subject(self.base, keys.get("scenario", self.scenario), kept | own)
        _ = subject.model  # so that an error is placed at these keys
        return subject


def _check_file_name(name: str, earlier: dict[str, Plan]) -> None:
    if not re.fullmatch(r"\w[\w -]{0,99}", name):
        raise InputError(
            f"the sweep's name {name!r} cannot name its files", "use letters, digits, '_' and '-'"
        )
    if name.casefold() in map(str.casefold, earlier):
        raise InputError(
            f"another sweep differs from {name!r} only in case", "some disks would merge their files"
        )


def _plan(model: Model, sweep: dict[str, Any], what: str) -> Plan:
    with under("design"):
        kind = checks.choice(sweep["design"], "design", _DESIGN_KEYS) if "design" in sweep else "sobol"
    known = ("design", "vary", "outputs", "times", *_MODEL_KEYS, *_DESIGN_KEYS[kind], *_SOLVER_KEYS)
    is_single = not sweep.keys() & {"design", "vary"}
    required = ["outputs"] if is_single else ["design", "vary", "outputs", *_DESIGN_KEYS[kind][:1]]
    checks.keys(sweep, what, known, required)
    with under("times"):
        times = _points(sweep["times"], "times", start=0) if "times" in sweep else None
    solver = read_solver(**{key: sweep[key] for key in _SOLVER_KEYS if key in sweep})
    return plan_sweep(model, Design() if is_single else _design(kind, sweep), sweep["outputs"], times, solver)


def _design(kind: str, sweep: dict[str, Any]) -> Design:
    if kind == "sobol":
        return sobol(
            _varied(sweep, _distribution), **{key: sweep[key] for key in _DESIGN_KEYS[kind] if key in sweep}
        )
    columns = _varied(sweep, _points)
    with under("vary"):
        return grid(**columns) if kind == "grid" else table(columns)


def _varied(sweep: dict[str, Any], read: Callable[[Any, str], Any]) -> dict[str, Any]:
    varied = {}
    with under("vary"):
        for name, written in checks.mapping(sweep["vary"], "vary").items():
            with under(name):
                varied[name] = read(written, f"vary.{name}")
    return varied


def _points(written: Any, what: str, **defaults: float) -> Any:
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
    return (np.geomspace if logarithmic else np.linspace)(start, stop, count)


def _distribution(written: Any, what: str) -> Distribution:
    example = f"write {what} = {{ uniform = [low, high] }}"
    if not (isinstance(written, dict) and len(written) == 1):
        raise InputError(f"{what} needs one distribution", example)
    ((kind, arguments),) = written.items()
    checks.choice(kind, "distribution", DISTRIBUTIONS)
    if not (isinstance(arguments, list) and len(arguments) == 2):
        raise InputError(f"{kind} needs two bounds", example.replace("uniform", kind))
    return DISTRIBUTIONS[kind](*arguments)

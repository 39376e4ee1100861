"""Reads a study file into checked sweeps."""

import inspect
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from episweep import checks
from episweep.analysis.sensitivity.methods import METHODS, choose_method
from episweep.engine.outputs import Kind
from episweep.engine.plan import Plan, plan_sweep
from episweep.engine.solver import read_solver
from episweep.errors import InputError, noting, under
from episweep.files.documents import read_document
from episweep.model.files import find_model, with_paths
from episweep.model.names import canonical
from episweep.models import Model, load_model
from episweep.study.designs import design_keys, read_design, read_points

_MODEL_KEYS = ("model", "scenario", "set")
_SOLVER_KEYS = tuple(inspect.signature(read_solver).parameters)
_SWEEP_KEYS = ("outputs", "times", "analysis", "drop_failed")


@dataclass(frozen=True)
class Sweep:
    plan: Plan
    analysis: str | None
    """The method for its indices, if it has any."""
    drop_failed: bool
    warnings: tuple[str, ...]


def read_study(path: Path) -> tuple[str, dict[str, Sweep]]:
    """The file's text, and each sweep by its name."""
    document = read_document(path)
    study = document.content
    with document.placing():
        if "equations" in study:
            raise InputError("this is a model, not a study", f'write a study with model = "{path.name}"')
        checks.keys(study, "the study", (*_MODEL_KEYS, *_SOLVER_KEYS, "sweeps"))
        options = {key: study[key] for key in _SOLVER_KEYS if key in study}
        read_solver(**options)
        shared = _Subject().refined(study, path.parent) if study.keys() & _MODEL_KEYS else _Subject()
        sweeps: dict[str, Sweep] = {}
        with under("sweeps"):
            for name, sweep in checks.mapping(study.get("sweeps", {}), "sweeps").items():
                with under(name):
                    _check_file_name(name, sweeps)
                    keys = checks.mapping(sweep, f"[sweeps.{name}]")
                    sweeps[name] = _sweep(
                        shared.refined(keys, path.parent).model,
                        options | keys,
                        f"[sweeps.{name}]",
                        path.parent,
                    )
            if not sweeps:
                raise InputError("the study has no sweeps", "add a table such as [sweeps.first]")
    return document.text, sweeps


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
            return _Subject(base)._with(keys, folder)
        return self._with(keys, folder)

    @property
    def model(self) -> Model:
        if self.base is None:
            raise InputError("no model is named", 'add model = "…" at the top of the study, or to each sweep')
        with under("scenario"):
            model = self.base if self.scenario is None else self.base.with_scenario(self.scenario)
        with under("set"):
            return model.with_values(**self.values)

    def _with(self, keys: dict[str, Any], folder: Path) -> "_Subject":
        with under("set"):
            own = with_paths(checks.mapping(keys.get("set", {}), "[set]"), folder)
        kept = {
            name: value for name, value in self.values.items() if canonical(name) not in map(canonical, own)
        }
        subject = _Subject(self.base, keys.get("scenario", self.scenario), kept | own)
        _ = subject.model  # so that an error is placed at these keys
        return subject


def _check_file_name(name: str, earlier: Collection[str]) -> None:
    if not re.fullmatch(r"\w[\w -]{0,99}", name):
        raise InputError(
            f"the sweep's name {name!r} cannot name its files", "use letters, digits, '_' and '-'"
        )
    if name.casefold() in map(str.casefold, earlier):
        raise InputError(
            f"another sweep differs from {name!r} only in case", "some disks would merge their files"
        )


def _sweep(model: Model, sweep: dict[str, Any], what: str, folder: Path) -> Sweep:
    known, required = design_keys(sweep)
    checks.keys(sweep, what, (*known, *_SWEEP_KEYS, *_MODEL_KEYS, *_SOLVER_KEYS), [*required, "outputs"])
    with under("times"):
        times = read_points(sweep["times"], "times", start=0) if "times" in sweep else None
    with under("method"):
        if sweep.get("method") in list(METHODS):
            raise InputError(
                "`method` is that of integration", f'for indices, write analysis = "{sweep["method"]}"'
            )
    solver = read_solver(**{key: sweep[key] for key in _SOLVER_KEYS if key in sweep})
    with noting() as warnings:
        design = read_design(sweep, model, folder)
        try:
            plan = plan_sweep(model, design, sweep["outputs"], times, solver)
        except InputError as error:
            if error.key[:1] == ("vary",) and error.key[1:2] and error.key[1] in sweep.get("grid", ()):
                error.key = ("grid", *error.key[1:])
            raise

    analysis, kind = None, sweep.get("design")
    has_numbers = len(plan.of_kind(Kind.REGIME)) < len(plan.outputs)
    if "analysis" in sweep or (kind not in (None, "grid", "table") and has_numbers):
        with under("analysis"):
            analysis = choose_method(kind, sweep.get("analysis")).name
    with under("drop_failed"):
        return Sweep(
            plan, analysis, checks.flag(sweep.get("drop_failed", False), "drop_failed"), tuple(warnings)
        )

"""A model's parameters and initial values: their formulas, their ranges, and what they come to."""

import graphlib
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from episweep import checks
from episweep.errors import InputError, under
from episweep.model.expressions import parse_text
from episweep.model.names import canonical, nearest
from episweep_system.delays.terms import Delayed
from episweep_system.evaluation import Tangents, differential, evaluate


@dataclass(frozen=True)
class Input:
    """`value` is a number, or the text of a formula in the other inputs."""

    key: tuple[str, ...]
    value: float | str
    min: float = -math.inf
    max: float = math.inf
    unit: str = ""
    doc: str = ""

    def as_written(self) -> float | str | dict[str, float | str]:
        blank = Input(self.key, "")
        extras = {name: getattr(self, name) for name in ("min", "max", "unit", "doc")}
        extras = {name: value for name, value in extras.items() if value != getattr(blank, name)}
        return {"value": self.value, **extras} if extras else self.value

    def check(self, name: str, values: Any, origin: str = "") -> None:
        values = np.atleast_1d(values)
        if self.min <= values.min() <= values.max() <= self.max and np.isfinite(values).all():
            return
        value = float(values[~(np.isfinite(values) & (values >= self.min) & (values <= self.max))][0])
        if not math.isfinite(value):
            raise InputError(f"{name}{origin} is {value}", "it must be finite")
        limit = f"below its min of {self.min:g}" if value < self.min else f"above its max of {self.max:g}"
        remedy = "change the value, or the range in the model"
        if self.key[0] == "initial" and self.min == 0 > value:
            remedy = "if this state may be negative, list it in `signed`"
        raise InputError(f"{name}{origin} is {value!r}, {limit}", remedy)


def read_input(key: tuple[str, ...], name: str, written: Any, least: float = -math.inf) -> Input:
    with under(*key):
        table = dict(written) if isinstance(written, Mapping) else {"value": written}
        checks.keys(table, name, ("value", "min", "max", "unit", "doc"), required=["value"])
        low, high = (
            default
            if table.get(end, default) == default
            else checks.number(table[end], f"the {end} of {name}")
            for end, default in (("min", -math.inf), ("max", math.inf))
        )
        if low > high:
            raise InputError(f"the min of {name}, {low:g}, is above its max, {high:g}", "swap them")
        return Input(
            key,
            _value(name, table["value"]),
            max(low, least),
            high,
            checks.text(table.get("unit", ""), f"the unit of {name}"),
            checks.text(table.get("doc", ""), f"the doc of {name}"),
        )


def _value(name: str, written: object) -> float | str:
    return written if isinstance(written, str) else checks.number(written, name)


class Inputs(Mapping[str, Input]):
    """Parameters by their names, and the initial value of X as X_initial. Checked on creation."""

    def __init__(
        self, inputs: Mapping[str, Input], scope: Mapping[str, sp.Expr], barred: Mapping[str, str]
    ) -> None:
        self._inputs, self._scope, self._barred = dict(inputs), scope, barred
        formulas = {}
        for name, entry in inputs.items():
            if isinstance(entry.value, str):
                with under(*entry.key):
                    formulas[name] = self.parse(entry.value)
        self._formulas = {name: formulas[name] for name in self._in_order(formulas)}
        self.numbers: dict[str, float] = {name: float(value) for name, value in self.resolve({}).items()}
        for name, entry in inputs.items():
            with under(*entry.key):
                entry.check(name, self.numbers[name], f" = {entry.value}" if name in formulas else "")

    def __getitem__(self, name: str) -> Input:
        return self._inputs[name]

    def __iter__(self) -> Any:
        return iter(self._inputs)

    def __len__(self) -> int:
        return len(self._inputs)

    def parse(self, text: str) -> sp.Expr:
        if (formula := parse_text(text, self._scope, self._barred)).has(Delayed):
            raise InputError("a value cannot hold lag or after", "they belong in the equations")
        return formula

    def identify(self, spelled: str) -> str:
        """The input that a user's name stands for."""
        name = canonical(spelled)
        if name in self._inputs:
            return name
        if f"{name}_initial" in self._inputs:
            raise InputError(f"{spelled!r} is a state", f"its starting value is {name}_initial")
        raise InputError(f"unknown parameter {spelled!r}", nearest(name, self._inputs))

    def changed(self, values: Mapping[str, Any]) -> "Inputs":
        """With other values or formulas. Errors are keyed by the names in `values`."""
        inputs = {name: replace(entry, key=(entry.key[0], name)) for name, entry in self._inputs.items()}
        seen: dict[str, str] = {}
        for spelled, value in values.items():
            with under(spelled):
                name = self.identify(spelled)
                if seen.setdefault(name, spelled) != spelled:
                    raise InputError(f"{seen[name]!r} and {spelled!r} are the same name", "give it once")
                inputs[name] = replace(inputs[name], value=_value(name, value))
        try:
            return Inputs(inputs, self._scope, self._barred)
        except InputError as error:
            error.key = (seen.get(error.key[1], error.key[1]),)
            raise

    def resolve(self, varied: Mapping[str, Any]) -> dict[str, Any]:
        """The value of every input, given the varied ones. Formulas follow what they depend on."""
        values = {name: entry.value for name, entry in self._inputs.items()} | dict(varied)
        for name, formula in self._formulas.items():
            if name not in varied:
                values[name] = evaluate(formula, values)
        return values

    def tangents(self, values: Mapping[str, Any], names: Sequence[str], held: Collection[str]) -> Tangents:
        """How the inputs move with the logarithm of each of `names`. Formulas follow, unless `held`."""
        tangents: Tangents = {}
        for name in dict.fromkeys([*(name for name in names if name not in self._formulas), *self._formulas]):
            formula = sp.S.Zero if name in held else self._formulas.get(name, sp.S.Zero)
            tangent = np.zeros((1, len(names))) + differential(
                formula, tangents, lambda e: evaluate(e, values)
            )
            tangents[name] = np.where([other == name for other in names], np.c_[values[name]], tangent)
        return {name: tangent for name, tangent in tangents.items() if tangent.any()}

    def in_parameters(self, e: sp.Expr) -> sp.Expr:
        """With each initial value replaced by its formula or its number."""
        starts = [s for s in e.free_symbols if self._inputs[s.name].key[0] == "initial"]
        exact = {s: self._formulas.get(s.name, sp.Rational(repr(self.numbers[s.name]))) for s in starts}
        return self.in_parameters(e.xreplace(exact)) if starts else e

    def is_free(self, name: str) -> bool:
        """Whether it follows no other input."""
        return not self._formulas.get(name, sp.S.Zero).free_symbols

    def followers(self, varied: Mapping[str, Any] | set[str]) -> list[str]:
        """The inputs whose formulas depend on the varied ones."""
        moving = set(varied)
        for name, formula in self._formulas.items():
            if any(symbol.name in moving for symbol in formula.free_symbols):
                moving.add(name)
        return [name for name in self._formulas if name in moving and name not in varied]

    def _in_order(self, formulas: Mapping[str, sp.Expr]) -> list[str]:
        needs = {name: sorted(s.name for s in formula.free_symbols) for name, formula in formulas.items()}
        try:
            return [name for name in graphlib.TopologicalSorter(needs).static_order() if name in formulas]
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            with under(*self._inputs[cycle[0]].key):
                raise InputError(
                    f"values form a cycle: {' → '.join(cycle)}", "give one of them a number"
                ) from None

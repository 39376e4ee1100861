"""What each output's name means, and how it is labelled."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, IntEnum
from typing import Any

import numpy as np
import sympy as sp

from episweep import checks
from episweep.errors import InputError
from episweep.model.names import canonical, nearest, symbol
from episweep.model.specification import Specification
from episweep.models import Model
from episweep_kernels.steady import Regime
from episweep_system.delays.steady_state import at_steady_state


class Kind(Enum):
    """The suffix to a state or definition, and the long name."""

    TRAJECTORY = ("", "{}")
    FINAL = ("_final", "{} at the end")
    INTEGRAL = ("_integral", "time integral of {}")
    PEAK = ("_peak", "peak of {}")
    PEAK_TIME = ("_peak_time", "time of the peak of {}")
    ENDEMIC = ("_endemic", "endemic level of {}")
    R0 = (None, "basic reproduction number")
    RT = (None, "effective reproduction number")
    REGIME = (None, "long-term regime")

    def __init__(self, suffix: str | None, long_name: str) -> None:
        self.suffix, self.long_name = suffix, long_name

    @property
    def is_steady(self) -> bool:
        return self in (Kind.ENDEMIC, Kind.R0, Kind.REGIME)

    @property
    def has_times(self) -> bool:
        return self in (Kind.TRAJECTORY, Kind.RT)


@dataclass(frozen=True)
class Output:
    name: str
    kind: Kind
    subject: sp.Symbol
    """The state or definition."""
    expression: sp.Expr
    """The same, written out."""
    attributes: dict[str, Any]


def read_outputs(model: Model, names: Iterable[str]) -> tuple[Output, ...]:
    requested = [name for name in dict.fromkeys(checks.names(names, "outputs")) if name != "status"]
    if not requested:
        raise InputError("no outputs are asked for", f'give some, as in ["R0", "{model.states[0]}_final"]')
    meanings = _meanings(model)
    outputs = []
    for spelled in requested:
        name = canonical(spelled)
        if name not in meanings:
            raise _unknown(model, spelled, meanings)
        kind, target = meanings[name]
        expression = model.definitions.get(target, symbol(target))
        if kind is Kind.ENDEMIC:
            expression = at_steady_state(model.system, expression)
        outputs.append(Output(spelled, kind, symbol(target), expression, attributes(model, kind, target)))
    return tuple(outputs)


def subjects(model: Model, outputs: Iterable[Output], *kinds: Kind) -> tuple[sp.Symbol, ...]:
    """In the model's order, so that listing outputs in another order needs no other kernel."""
    wanted = {output.subject for output in outputs if output.kind in kinds}
    return tuple(s for s in map(symbol, (*model.states, *model.definitions)) if s in wanted)


def computed_name(model: Model, name: str) -> str:
    """The output for R0, Rt or the regime, in a model that may have that name for something of its own."""
    return f"{name}_computed" if name in (*model.parameters, *model.as_typed) else name


def _meanings(model: Model) -> dict[str, tuple[Kind, str]]:
    """Every output of the model. A name of the model's own comes before one made with a suffix."""
    targets = (*model.states, *model.definitions)
    meanings = {
        target + kind.suffix: (kind, target)
        for kind in reversed(Kind)
        if kind.suffix is not None
        for target in targets
    }
    computed = {
        name + suffix: (kind, name)
        for name, kind in (("R0", Kind.R0), ("Rt", Kind.RT), ("regime", Kind.REGIME))
        for suffix in ("", "_computed")
        if name + suffix not in model.parameters
    }
    return computed | meanings


def _unknown(model: Model, spelled: str, known: Iterable[str]) -> InputError:
    name = canonical(spelled)
    if name in model.parameters:
        remedy = "varied ones come as coordinates"
        if name in ("R0", "Rt"):
            remedy = f"the next-generation {name} is '{name}_computed'"
        return InputError(f"{spelled!r} is a parameter of this model, not an output", remedy)
    remedy = nearest(name, list(known))
    if not remedy.endswith("?"):
        suffixes = ", ".join(kind.suffix for kind in Kind if kind.suffix)
        remedy = f"ask for R0, Rt, regime, or a state or definition, alone or with one of {suffixes}"
    return InputError(f"unknown output {spelled!r}", remedy)


def attributes(model: Specification, kind: Kind, target: str) -> dict[str, Any]:
    subject, unit = target, ""
    if target in model.states:
        entry = model.inputs[model.initial_name(target)]
        subject, unit = f"{entry.doc} ({target})" if entry.doc else target, entry.unit
    if kind is Kind.INTEGRAL:
        span = labels("", model.time_unit).get("units", "")
        unit = span and unit and (span if unit == "1" else f"{unit} {span}")
    unit = {Kind.R0: "1", Kind.RT: "1", Kind.REGIME: "1", Kind.PEAK_TIME: model.time_unit}.get(kind, unit)
    return labels(kind.long_name.format(subject), unit) | (flags(Regime) if kind is Kind.REGIME else {})


def flags(meanings: type[IntEnum]) -> dict[str, Any]:
    """The CF conventions' attributes for a variable of codes."""
    return {
        "flag_values": np.array(list(meanings), np.int8),
        "flag_meanings": " ".join(meaning.name.lower() for meaning in meanings),
    }


def labels(long_name: str, units: str) -> dict[str, str]:
    """Units that the model does not state are left out, not guessed.

    Readers of netCDF take any unit with "since" in it for a date, and fail if it is none. So "weeks since
    introduction" is stored as "weeks", and in full under `full_units`.
    """
    short = units.partition("since")[0].rstrip(" (,_")
    given = {"units": short, "full_units": units} if "since" in units else {"units": units}
    return {"long_name": long_name} | {key: text for key, text in given.items() if text}

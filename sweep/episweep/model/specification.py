"""A model's equations and values, checked and immutable."""

import copy
import math
import re
from collections.abc import Collection, Iterable, Mapping
from types import MappingProxyType
from typing import Any, Self

import sympy as sp
import tomli_w

from episweep import checks, limits
from episweep.errors import InputError, listing, under, warn
from episweep.model.ambiguities import ambiguities
from episweep.model.equations import read_equations
from episweep.model.expressions import parse_text
from episweep.model.inputs import Input, Inputs, read_input
from episweep.model.latex import aligned
from episweep.model.names import canonical, nearest, symbol
from episweep.model.tokens import tokenise
from episweep.model.waits import check_waits
from episweep_system.delays.steady_state import steady_state_system
from episweep_system.delays.terms import delayed_terms
from episweep_system.system import System


class Specification:
    """All that a model file says. `episweep.Model` adds what needs an analysis."""

    _frozen = False

    def __init__(
        self,
        equations: str,
        parameters: Mapping[str, Any] = {},
        initial: Mapping[str, Any] = {},
        infected: Iterable[str] = (),
        *,
        signed: Iterable[str] = (),
        new_infections: Mapping[str, str] = {},
        disease_free: Mapping[str, float | str] = {},
        scenarios: Mapping[str, Mapping[str, float | str]] = {},
        name: str = "model",
        title: str = "",
        source: str = "",
        time_unit: str = "",
    ) -> None:
        self.equations, self.name = _text("equations", equations), _text("name", name)
        self.title, self.source = _text("title", title), _text("source", source)
        self.time_unit = _text("time_unit", time_unit)
        declared = _read_parameters(parameters)
        with under("equations"):
            self._parsed = read_equations(equations, tuple(declared))
        self.infected = _state_list("infected", infected, self.states)
        self.signed = _state_list("signed", signed, self.states)
        self.system = System(
            states=tuple(map(symbol, self.states)),
            parameters=tuple(map(symbol, declared)),
            equations=tuple(self._parsed.named[state] for state in self.states),
            definitions=tuple(
                (symbol(name), e) for name, e in self._parsed.named.items() if name in self.definitions
            ),
            signed=frozenset(map(symbol, self.signed)),
        )
        self.inputs = self._read_inputs(declared, initial)
        self._new_infections = self._read_new_infections(new_infections)
        self._disease_free = self._read_disease_free(disease_free)
        expressions = (*self._parsed.with_calls, *self._new_infections.values())
        self.delayed_terms = tuple(delayed_terms(expressions))
        with under("equations"):
            check_waits(self.delayed_terms, self.inputs.numbers)
        self._scenarios = self._read_scenarios(scenarios)
        self._written = {
            key: {state: value if isinstance(value, str) else float(value) for state, value in table.items()}
            for key, table in (("new_infections", new_infections), ("disease_free", disease_free))
            if len(table)
        }
        texts = [equations, *(text for table in self._written.values() for text in table.values())]
        self._warn_of_ambiguities([*texts, *(entry.value for entry in self.inputs.values())])
        self._frozen = True

    @property
    def states(self) -> tuple[str, ...]:
        return self._parsed.states

    @property
    def resting_rates(self) -> Mapping[sp.Symbol, sp.Expr]:
        """Each state's rate, with any delayed terms as they are at an equilibrium."""
        return dict(zip(self.system.states, steady_state_system(self.system).rates, strict=True))

    @property
    def definitions(self) -> Mapping[str, sp.Expr]:
        """Each definition, written out in the states, the parameters and time."""
        return MappingProxyType(self._parsed.definitions)

    @property
    def as_typed(self) -> Mapping[str, sp.Expr]:
        """The right-hand side for each definition and state, in order, with definitions left as names."""
        return MappingProxyType(self._parsed.as_typed)

    @property
    def parameters(self) -> Mapping[str, float]:
        return MappingProxyType({p.name: self.inputs.numbers[p.name] for p in self.system.parameters})

    @property
    def initial(self) -> Mapping[str, float]:
        return MappingProxyType(
            {state: self.inputs.numbers[self.initial_name(state)] for state in self.states}
        )

    @property
    def scenarios(self) -> tuple[str, ...]:
        return tuple(self._scenarios)

    @property
    def new_infections(self) -> Mapping[str, sp.Expr]:
        """As declared; empty where the model leaves them to be derived."""
        return MappingProxyType(self._new_infections)

    @property
    def disease_free(self) -> Mapping[str, sp.Expr]:
        """As declared; empty where the model leaves it to be found."""
        return MappingProxyType(self._disease_free)

    def initial_name(self, state: str) -> str:
        """The name of a state's initial value among the `inputs`. A name in the equations has precedence."""
        return f"{state}(0)" if f"{state}_initial" in self._parsed.scope else f"{state}_initial"

    def with_values(self, /, **values: float | str) -> Self:
        """A copy with other parameters or initial values (`I_initial=1`), as numbers or formulas."""
        changed = copy.copy(self)
        vars(changed)["inputs"] = self.inputs.changed(values)
        check_waits(self.delayed_terms, changed.inputs.numbers)
        return changed

    def with_scenario(self, scenario: str) -> Self:
        return self.with_values(**self._scenarios[checks.choice(scenario, "scenario", self._scenarios)])

    def to_toml(self) -> str:
        """A model file for this model with its current values, less the scenarios."""
        content: dict[str, Any] = {
            key: getattr(self, key)
            for key in ("name", "title", "source", "time_unit", "infected", "signed", "equations")
            if getattr(self, key)
        }
        content["parameters"] = {name: self.inputs[name].as_written() for name in self.parameters}
        content["initial"] = {
            state: self.inputs[self.initial_name(state)].as_written() for state in self.states
        }
        return tomli_w.dumps(content | self._written, multiline_strings=True)

    def __setattr__(self, name: str, value: object) -> None:
        if self._frozen:
            raise AttributeError("a Model is immutable; with_values(…) returns a changed copy")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"<Model {self.name!r}: states {listing(self.states)}; parameters {listing(self.parameters)}>"

    def _repr_latex_(self) -> str:
        """What Jupyter shows."""
        return f"$$\\begin{{aligned}}\n{aligned(self.as_typed, self.states)}\n\\end{{aligned}}$$"

    def _warn_of_ambiguities(self, texts: Iterable[object]) -> None:
        names = self._parsed.scope
        if any(re.fullmatch(r"[eE]\d+|pi|π", name) for name in names):
            tokens = [token for text in texts if isinstance(text, str) for token in tokenise(text)]
            for text in dict.fromkeys(ambiguities(tokens, names, self.parameters)):
                warn(text)

    def _read_inputs(self, parameters: Mapping[str, Input], initial: Mapping[str, Any]) -> Inputs:
        inputs = dict(parameters)
        written = _by_state("initial", initial, self.states)
        for state in self.states:
            if state not in written:
                with under("initial"):
                    raise InputError(f"no initial value for {state!r}", f"add {state} = … under [initial]")
            spelled, value = written[state]
            name = self.initial_name(state)
            inputs[name] = read_input(
                ("initial", spelled), name, value, -math.inf if state in self.signed else 0.0
            )
        scope = {name: e for name, e in self._parsed.scope.items() if name not in self._parsed.moving}
        barred = dict.fromkeys(self._parsed.scope, "it changes in time, and this value must not")
        barred |= {state: f"for its starting value, write {state}_initial" for state in self.states}
        return Inputs(inputs, scope | {name: symbol(name) for name in inputs}, barred)

    def _read_new_infections(self, table: Mapping[str, str]) -> dict[str, sp.Expr]:
        rates = {}
        for state, (spelled, text) in _by_state("new_infections", table, self.states).items():
            with under("new_infections", spelled):
                if state not in self.infected:
                    raise InputError(f"{state!r} receives new infections", "so list it in `infected`")
                rates[state] = parse_text(checks.text(text, f"new_infections.{state}"), self._parsed.scope)
        return rates

    def _read_disease_free(self, table: Mapping[str, float | str]) -> dict[str, sp.Expr]:
        levels = {}
        for state, (spelled, value) in _by_state("disease_free", table, self.states).items():
            with under("disease_free", spelled):
                what = f"disease_free.{state}"
                level = self.inputs.parse(
                    value if isinstance(value, str) else repr(checks.number(value, what))
                )
                if state in self.infected and level != 0:
                    raise InputError(
                        f"{state!r} is infected, so it is 0 in a disease-free state", "leave it out"
                    )
                if level.is_negative and state not in self.signed:
                    raise InputError(f"{what} is negative", "if this state may be, list it in `signed`")
                levels[state] = level
        return levels

    def _read_scenarios(self, table: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
        scenarios = {}
        with under("scenarios"):
            for name, values in checks.mapping(table, "scenarios", limits.SCENARIOS).items():
                with under(name):
                    scenarios[name] = checks.mapping(values, f"scenario {name!r}")
                    self.with_values(**scenarios[name])
        return scenarios


def _text(key: str, value: object) -> str:
    with under(key):
        return checks.text(value, key)


def _read_parameters(table: Mapping[str, Any]) -> dict[str, Input]:
    parameters = {}
    for name, (spelled, value) in _by_name("parameters", table).items():
        with under("parameters", spelled):
            if name == "t":
                raise InputError("'t' is the time", "choose another name for the parameter")
            if not name.isidentifier():
                raise InputError(f"{spelled!r} is not a name", "use letters, digits and '_', a letter first")
        parameters[name] = read_input(("parameters", spelled), name, value)
    return parameters


def _by_name(key: str, table: Mapping[str, Any]) -> dict[str, tuple[str, Any]]:
    """Each canonical name's spelling and value."""
    found: dict[str, tuple[str, Any]] = {}
    with under(key):
        for spelled, value in checks.mapping(table, key, limits.PARAMETERS).items():
            first = found.setdefault(canonical(spelled), (spelled, value))[0]
            if first != spelled:
                with under(spelled):
                    raise InputError(f"{first!r} and {spelled!r} are the same name", "rename one of them")
    return found


def _by_state(key: str, table: Mapping[str, Any], states: Collection[str]) -> dict[str, tuple[str, Any]]:
    found = _by_name(key, table)
    for name, (spelled, _) in found.items():
        if name not in states:
            with under(key, spelled):
                raise InputError(f"{spelled!r} in {key} is not a state", nearest(name, states))
    return found


def _state_list(key: str, names: Iterable[str], states: Collection[str]) -> tuple[str, ...]:
    with under(key):
        listed = dict.fromkeys(checks.names(names, key))
    return tuple(_by_state(key, listed, states))

"""Reads a model's equations: which names are states, and what each rate and definition comes to."""

import graphlib
from collections.abc import Collection, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from episweep import limits
from episweep.errors import InputError
from episweep.model.expressions import parse, without_age
from episweep.model.growth import Growth
from episweep.model.names import symbol
from episweep.model.tokens import Token, statements
from episweep_system.calculus import Step
from episweep_system.delays.terms import AGE, Delayed, Lag
from episweep_system.system import TIME

_CALLS = {"step", "pulse", "lag", "after"}


@dataclass(frozen=True)
class Equations:
    states: tuple[str, ...]
    named: Mapping[str, sp.Expr]
    """Each definition after those that it uses, and then each state's rate, as a `System` has them."""
    definitions: Mapping[str, sp.Expr]
    """Written out in the states, the parameters and time."""
    scope: Mapping[str, sp.Expr]
    """What each name stands for, written out."""
    moving: Set[str]
    """The names whose values change in time."""
    with_calls: tuple[sp.Expr, ...]
    """The right-hand sides that have a switch or a delayed term of their own."""
    as_typed: Mapping[str, sp.Expr]
    """Each line's right-hand side, in the order of the lines, with definitions left as names."""


@dataclass(frozen=True)
class _Statement:
    name: str
    is_rate: bool
    head: Token
    body: Sequence[Token]


@lru_cache(maxsize=64)
def read_equations(text: str, parameters: tuple[str, ...]) -> Equations:
    found, declared = dict[str, _Statement](), set(parameters)
    for statement in map(_split, statements(text)):
        _check_name(statement, found, declared)
        found[statement.name] = statement
    states = [name for name, statement in found.items() if statement.is_rate]
    if not states:
        raise InputError("there is no differential equation", "write at least one, as in dS/dt = …")
    if len(states) > limits.STATES:
        raise found[states[limits.STATES]].head.error(
            f"there are {len(states):,} states", f"the limit is {limits.STATES:,}"
        )

    scope = {name: symbol(name) for name in (*states, *parameters)} | {"t": TIME}
    definitions = {name: statement for name, statement in found.items() if not statement.is_rate}
    scope |= {name: symbol(name) for name in definitions}  # for suggestions, until each is written out
    names, growth = dict(scope), Growth()
    for name in _in_order(definitions):
        scope[name] = parse(definitions[name].body, scope, growth)
    rates = {name: without_age(parse(found[name].body, scope, growth), found[name].body) for name in states}
    written_out = {name: scope[name] for name in _in_order(definitions)} | rates
    as_typed, named, with_calls, moving = {}, {}, [], {"t", *states}
    for name, e in written_out.items():
        used = {token.text for token in found[name].body}
        as_typed[name] = named[name] = _as_typed(found[name], names, e) if used & definitions.keys() else e
        if used & _CALLS:
            _check_switches(found[name], e, states)
            _check_delays(found[name], e, states)
            with_calls.append(e)
        # A call needs its arguments written out, and so does a number that may be an exponent.
        if used & _CALLS or any(scope[other].is_number for other in used & definitions.keys()):
            named[name] = e
        if name in definitions:
            symbols = e.free_symbols
            if any(s.name in moving for s in symbols):
                moving.add(name)
            if AGE in symbols:
                del named[name]
    return Equations(
        states=tuple(states),
        named=named,
        definitions={name: scope[name] for name in definitions if name in named},
        scope=scope,
        moving=moving,
        with_calls=tuple(with_calls),
        as_typed={name: as_typed[name] for name in found},
    )


def _split(tokens: Sequence[Token]) -> _Statement:
    head, marks = tokens[0], [token.text for token in tokens]
    if "=" not in marks:
        raise head.error("this line has no '='", "if it continues the line above, start it with its operator")
    equals = marks.index("=")
    body = tokens[equals + 1 :]
    if not body:
        raise tokens[equals].error("nothing follows the '='", "give the right-hand side")
    match marks[:equals]:
        case [name] if head.kind == "name":
            return _Statement(name, False, head, body)
        case [name, "'"] if head.kind == "name":
            return _Statement(name, True, head, body)
        case [name, "/", "dt"] if name.startswith("d") and name[1:].isidentifier():
            return _Statement(name[1:], True, head, body)
    raise head.error("cannot read the left-hand side", "write dX/dt = …, X' = … or name = …")


def _check_name(statement: _Statement, earlier: Collection[str], parameters: Collection[str]) -> None:
    name, head = statement.name, statement.head
    if name == "t":
        raise head.error("'t' is the time", "choose another name")
    if name in earlier:
        raise head.error(f"{name!r} has two equations", "keep one of them")
    if name in parameters:
        remedy = "a state's starting value goes under [initial]" if statement.is_rate else "keep one of them"
        raise head.error(f"{name!r} has an equation and is a parameter too", remedy)


def _as_typed(statement: _Statement, names: Mapping[str, sp.Expr], written_out: sp.Expr) -> sp.Expr:
    try:
        return parse(statement.body, names, Growth())
    except InputError:  # as for step(k*t), where k is defined as a number
        return written_out


def _check_switches(statement: _Statement, e: sp.Expr, states: Collection[str]) -> None:
    for step in e.atoms(Step):
        if moving := sorted(s.name for s in step.free_symbols if s.name in states):
            raise _call(statement, "step", "pulse").error(
                f"a switch cannot depend on the state {moving[0]!r}",
                f"for a threshold, use a steep curve such as (1 + tanh(k*({moving[0]} - c)))/2",
            )
        if step.has(Delayed):
            raise _call(statement, "step", "pulse").error(
                "a switch cannot hold a delay", "shift its time instead"
            )


def _check_delays(statement: _Statement, e: sp.Expr, states: Collection[str]) -> None:
    for term in e.atoms(Delayed):
        call = _call(statement, "lag" if isinstance(term, Lag) else "after")
        for what, part in (("delay" if isinstance(term, Lag) else "wait", term.wait), ("loss", term.loss)):
            moving = sorted(s.name for s in part.free_symbols if s.name in states or s in (TIME, AGE))
            if moving or part.has(Delayed):
                raise call.error(
                    f"the {what} depends on {moving[0] if moving else 'a delay'}",
                    "it must be constant in each run: a number, or a formula in the parameters",
                )


def _call(statement: _Statement, *functions: str) -> Token:
    return next((token for token in statement.body if token.text in functions), statement.head)


def _in_order(definitions: Mapping[str, _Statement]) -> list[str]:
    needs = {
        name: [
            token.text
            for token, following in zip(statement.body, [*statement.body[1:], statement.head], strict=True)
            if token.text in definitions and following.text not in ("(", "=")
        ]
        for name, statement in definitions.items()
    }
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise definitions[cycle[0]].head.error(
            f"definitions form a cycle: {' → '.join(cycle)}", "one of them must not depend on the others"
        ) from None

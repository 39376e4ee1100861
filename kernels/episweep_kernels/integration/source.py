"""Generates an integration kernel: the model's functions, set into the templates of a method and a driver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, combinations_with_replacement
from typing import Any, Literal

import sympy as sp
from numba.core.codegen import get_host_cpu_features

from episweep_kernels.calculus import Step, derivative, gross
from episweep_kernels.delays.terms import Delayed, Exponential
from episweep_kernels.integration.forcing import paces
from episweep_kernels.integration.history import START, History, trace_history
from episweep_kernels.integration.series import Series, corner
from episweep_kernels.lowering import Block, Constants, share_subexpressions
from episweep_kernels.printing import python
from episweep_kernels.system import TIME, System, numbered
from episweep_kernels.templating import render

Method = Literal["rk4", "taylor", "stiff"]

# Up to this many states, the rates are inlined into each stage, and work in registers.
_SMALL = 12
# The numbers in one of this processor's vectors.
_WIDTH = 8 if "+avx512f" in get_host_cpu_features() else 4
# The lanes of one vector would wait on their own results, and those of four run out of registers.
_LANES, _LOCKSTEP_LANES = 2 * _WIDTH, 32
# Switches read this in place of the time. It stands still between them, so to a step they are constants.
_CLOCK = sp.Symbol("clock", real=True)


@dataclass(frozen=True)
class Watch:
    """What to observe along each run, as expressions in the system's symbols."""

    saved: tuple[sp.Expr, ...] = ()
    finals: tuple[sp.Expr, ...] = ()
    integrals: tuple[sp.Expr, ...] = ()
    peaks: tuple[sp.Expr, ...] = ()


@lru_cache(maxsize=64)
def lower_delays(system: System, watch: Watch) -> tuple[History, Watch]:
    """The same in states and their echoes, with no delayed terms."""
    lists = watch.saved, watch.finals, watch.integrals, watch.peaks
    history = trace_history(system, sum(lists, ()))
    return history, Watch(*(tuple(map(history.rewrite, expressions)) for expressions in lists))


@lru_cache(maxsize=64)
def integrated(system: System, watch: Watch) -> tuple[sp.Expr, ...]:
    """All rates, with the clock in their switches.

    An integral is one more state, so error control covers it. A definition whose peak is wanted is
    integrated too: only then do the steps resolve it where it moves faster than the states.
    """
    resolved = tuple(e for e in watch.peaks if e not in system.states + watch.integrals)
    return tuple(map(_on_the_clock, system.rates + watch.integrals + resolved))


@lru_cache(maxsize=64)
def taylor_obstacle(system: System, watch: Watch) -> sp.Expr | None:
    """A term that has no Taylor series, if there is one."""
    history, lowered = lower_delays(system, watch)
    if history.echoes:
        return next(term for term, _ in history.terms if not isinstance(term.wait, Exponential))
    return corner(integrated(history.system, lowered), {TIME, *history.system.states})


def emit_source(system: System, watch: Watch, method: Method, degree: int, fixed_step: bool) -> str:
    draining = tuple(i for i, rate in enumerate(system.rates) if rate.has(Delayed))
    history, watch = lower_delays(system, watch)
    system, rates = history.system, integrated(history.system, watch)
    constants, n = Constants((*numbered("p", len(system.parameters)), _CLOCK)), len(rates)
    readable = numbered("y", n + len(history.echoes))
    echoes = {echo.symbol: y for echo, y in zip(history.echoes, readable[n:], strict=True)}

    def hoisted(expressions: Sequence[sp.Expr]) -> list[sp.Expr]:
        return [constants.hoist(e.xreplace(echoes)) for e in system.anonymous(expressions)]

    def stored(expressions: Sequence[sp.Expr]) -> list[str]:
        return [f"w[CONSTANT + {e.name[1:]}]" if e.is_Symbol else python(e) for e in hoisted(expressions)]

    flows = hoisted(rates)
    switches = stored(
        list(sp.ordered({e.args[1] for e in sp.Tuple(*rates).atoms(Step) if e.args[0] == _CLOCK}))
    )
    states, peaks = readable[:n], hoisted(list(map(_on_the_clock, watch.peaks)))
    motion = {TIME: sp.S.One, **dict(zip(readable, numbered("v", len(readable)), strict=True))}
    series = Series(flows) if method == "taylor" else None
    functions = {
        "rates": [] if series else flows,
        "end_rates": [*flows, *map(gross, flows)] if series is None or series.may_surprise else [],
        "saved_values": hoisted(watch.saved),
        "final_values": [*hoisted(watch.finals), *states[len(system.states) :][: len(watch.integrals)]],
        "peak_values": [*peaks, *(derivative(peak, motion) for peak in peaks)],
    }
    blocks = {name: (list(range(len(e))), share_subexpressions(e)) for name, e in functions.items() if e}
    if method == "stiff":
        blocks["jacobian"] = _jacobian(flows, states)
    lockstep = fixed_step and not switches and not echoes
    return render(
        "kernel",
        method=method,
        degree=degree,
        fixed_step=fixed_step,
        lockstep=lockstep,
        width=_WIDTH,
        lanes=_LOCKSTEP_LANES if lockstep else _LANES,
        small=n <= _SMALL,
        states=n,
        readable=len(readable),
        echoes=_echoes(history, switches, stored) if echoes else None,
        saved_echoes=tuple(k for k, echo in enumerate(echoes) if sp.Tuple(*watch.saved).has(echo)),
        draining=draining if echoes else (),
        compartments=len(system.states),
        signed=[i for i, state in enumerate(system.states) if state in system.signed],
        parameters=range(len(system.parameters)),
        peaks=len(peaks),
        saves=len(watch.saved),
        watched=max(len(functions[name]) for name in ("final_values", "peak_values")),
        series=len(readable) + (len(series.nodes) if series else 0),
        own_rows=_own_rows(method, n, series) + _history_rows(n, len(echoes)),
        expansion=series and _expansion(series),
        switches=switches,
        waves=[] if fixed_step else stored(paces(rates, set(system.parameters), method == "taylor")),
        constants=share_subexpressions(list(constants.symbols)),
        functions=blocks,
        reads={
            name: _states_read(block, len(readable) if name == "peak_values" else n)
            for name, (_, block) in blocks.items()
        },
    )


def _on_the_clock(e: sp.Expr) -> sp.Expr:
    return e.xreplace({step: Step(_CLOCK, step.args[1]) for step in e.atoms(Step) if step.args[0] == TIME})


def _jacobian(flows: list[sp.Expr], states: Sequence[sp.Symbol]) -> tuple[list[int], Block]:
    """Its cells that are not 0, row by row, and then those of the slopes in time."""
    pairs = [*((flow, state) for flow in flows for state in states), *((flow, TIME) for flow in flows)]
    symbols = {flow: flow.free_symbols for flow in flows}
    slopes = {cell: derivative(e, {by: sp.S.One}) for cell, (e, by) in enumerate(pairs) if by in symbols[e]}
    return list(slopes), share_subexpressions(list(slopes.values()))


def _own_rows(method: Method, n: int, series: Series | None) -> list[tuple[str, int, str]]:
    if series is not None:
        quotients = sum(node.kind == "quotient" for node in series.nodes)
        return [("INVERSE", quotients, "one over each divisor's value")]
    if method == "stiff":
        return [("K", 8 * n, "the stages"), ("MATRIX", n * (n + 1), "their matrix, and the slopes in time")]
    return [("K2", n, "the rates at the second stage"), ("K3", n, "the rates at the third stage")]


def _history_rows(n: int, echoes: int) -> list[tuple[str, int, str]]:
    return [
        ("LANE", 1, "the lane's own number"),
        ("OLDEST", 1, "the first record of the past that is still needed"),
        ("NEWEST", 1, "and the last"),
        ("MEMORY", 1, "how far back the echoes reach"),
        ("RESUME", 1, "the step to try after a switch"),
        ("GUESS", n, "the end of the step when it was last taken"),
        ("DELAY", echoes, "each echo's delay"),
        ("TABLE", echoes, "where its table is"),
        ("CENTRE", echoes, "how long ago most of it set out"),
        ("CURSOR", echoes, "the record of that time"),
        ("RECALLED", 3 * echoes, "the echoes at the stages, from the records alone"),
        ("HEARD", 3 * echoes, "and whole"),
    ] * (echoes > 0)


def _echoes(history: History, switches: list[str], stored: Callable[..., list[str]]) -> dict[str, Any]:
    sources = [history.system.states.index(echo.state) for echo in history.echoes]
    kept = tuple(sorted(set(sources)))
    delays = stored(list(sp.ordered({echo.delay for echo in history.echoes} - {0})))
    # Two returns keep the fourth order. A third makes it more regular, where there are few.
    sums = [combinations_with_replacement(delays, count) for count in range(4 if len(delays) < 3 else 3)]
    return {
        "kept": kept,
        "sources": tuple(map(kept.index, sources)),
        "is_spread": tuple(echo.table is not None for echo in history.echoes),
        "spread": any(echo.table is not None for echo in history.echoes),
        "settings": [stored([echo.delay, echo.table or sp.S.Zero]) for echo in history.echoes],
        "jumps": [*stored([START]), *switches],
        "returns": [" + ".join(terms) or "0.0" for terms in chain(*sums)],
    }


def _expansion(series: Series) -> dict[str, Any]:
    def inputs(expressions: list[sp.Expr]) -> Block:
        return Block((), (), frozenset(s.name for e in expressions for s in e.free_symbols))

    quotients = [node.index for node in series.nodes if node.kind == "quotient"]
    return {
        "first": inputs(
            [*series.rates, *(node.start for node in series.nodes), *numbered("y", len(series.rates))]
        ),
        "later": inputs([*series.later_rates, *(node.linear for node in series.nodes)]),
        "nodes": [
            vars(node)
            | {
                "start": python(node.start),
                "linear": python(node.linear),
                "slot": sum(index < node.index for index in quotients),
            }
            for node in series.nodes
        ],
        "rates": list(map(python, series.rates)),
        "later_rates": list(map(python, series.later_rates)),
        "ramps": [[node.index] for node in series.nodes if node.is_ramp],
        "bases": sorted(set(series.bases)),
    }


def _states_read(block: Block, n: int) -> str:
    read = [i for i in range(n) if {f"y{i}", f"v{i}"} & block.inputs]
    return f"range({read[0]}, {read[-1] + 1})" if read else "range(0)"

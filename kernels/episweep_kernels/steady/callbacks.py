"""The model's side of the steady-state solver: functions of a state and the parameters that fill an array."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from episweep_kernels.programs import Registers, execute, load_inputs
from episweep_kernels.tracing import Kernel, State, pointer_argument
from episweep_system.calculus import derivative, gains_and_losses
from episweep_system.graph import Graph, Varies
from episweep_system.lowering import Lowering
from episweep_system.program import arrange
from episweep_system.system import System


@dataclass(frozen=True)
class Infection:
    """How a system's states take part in infection. Each tuple follows the order of the states."""

    infected: tuple[bool, ...]
    new_infections: tuple[sp.Expr, ...]
    transitions: tuple[sp.Expr, ...]
    """The rest of each rate."""
    origins: tuple[frozenset[int], ...]
    """For an infected state, the susceptible states that its members came from."""
    susceptible: tuple[bool, ...]


@lru_cache(maxsize=64)
def terms_callback(system: System, infection: Infection) -> Kernel:
    """Fills `Field.terms`: for each part and state, the derivatives and then the rate."""
    terms = []
    for rate in infection.new_infections + infection.transitions:
        read = rate.free_symbols
        terms += [*(derivative(rate, {s: sp.S.One}) if s in read else sp.S.Zero for s in system.states), rate]
    return callback(system, terms)


def flows_callback(system: System) -> Kernel:
    """Fills an array with each rate's gains and losses in turn."""
    non_negative = set(system.states) - system.signed
    return callback(system, [part for e in system.rates for part in gains_and_losses(e, non_negative)])


def callback(system: System, cells: Sequence[sp.Expr]) -> Kernel:
    """Fills an array with any expressions. Cells that are always 0 are left alone."""

    def fill() -> None:
        graph, filled = Graph(), {i: e for i, e in enumerate(cells) if e != 0}
        nodes = graph.inputs("parameter", len(system.parameters), Varies.BY_RUN)
        nodes += graph.inputs("state", len(system.states))
        lower = Lowering(graph, dict(zip(system.parameters + system.states, nodes, strict=True)))
        program = arrange(graph, list(map(lower, filled.values())), loops=False)
        y, p, out = map(pointer_argument, range(3))
        inputs = {
            "state": State(len(system.states), y.__getitem__),
            "parameter": State(len(system.parameters), p.__getitem__),
        }
        load_inputs(program, values := Registers(), inputs)
        execute(program, values)
        for i, slot in zip(filled, program.outputs, strict=True):
            out[i] = values[slot]

    return Kernel(fill, fuses=False)

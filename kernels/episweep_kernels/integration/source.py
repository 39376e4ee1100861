"""Generates an integration kernel: the model's functions, set into the templates of a method and a driver."""

from dataclasses import dataclass

import sympy as sp

from episweep_kernels.calculus import derivative, gross
from episweep_kernels.lowering import Constants, share_subexpressions
from episweep_kernels.system import TIME, System, numbered
from episweep_kernels.templating import render

LANES = 64


@dataclass(frozen=True)
class Watch:
    """What to observe along each run, as expressions in the system's symbols."""

    saved: tuple[sp.Expr, ...] = ()
    finals: tuple[sp.Expr, ...] = ()
    integrals: tuple[sp.Expr, ...] = ()
    peaks: tuple[sp.Expr, ...] = ()


def emit_source(system: System, watch: Watch, fixed_step: bool) -> str:
    # An integral is one more state, so error control covers it. A definition whose peak is wanted is
    # integrated too: only then do the steps resolve it where it moves faster than the states.
    resolved = tuple(e for e in watch.peaks if e not in system.states + watch.integrals)
    rates = system.rates + watch.integrals + resolved
    states, velocities = numbered("y", len(rates)), numbered("v", len(rates))
    motion = {TIME: sp.S.One, **dict(zip(states, velocities, strict=True))}
    integrals = states[len(system.states) :][: len(watch.integrals)]

    constants = Constants(numbered("p", len(system.parameters)))

    def hoisted(expressions: tuple[sp.Expr, ...]) -> list[sp.Expr]:
        return [constants.hoist(e) for e in system.anonymous(expressions)]

    flows, peaks = hoisted(rates), hoisted(watch.peaks)
    functions = {
        "rates": flows,
        "gross_rates": [gross(flow) for flow in flows],
        "saved_values": hoisted(watch.saved),
        "final_values": [*hoisted(watch.finals), *integrals],
        "peak_values": peaks,
        "peak_slopes": [derivative(peak, motion) for peak in peaks],
    }
    return render(
        "kernel",
        fixed_step=fixed_step,
        lanes=LANES,
        states=range(len(states)),
        compartments=len(system.states),
        non_negative=[i for i, state in enumerate(system.states) if state not in system.signed],
        parameters=range(len(system.parameters)),
        peaks=range(len(peaks)),
        constants=share_subexpressions(list(constants.symbols)),
        functions={name: share_subexpressions(results) for name, results in functions.items() if results},
    )

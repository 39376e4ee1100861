"""The field at given states, for the analyses that go on from an equilibrium."""

from episweep_kernels.jit import spliced
from episweep_kernels.steady.conservation import find_laws, hold_tallies
from episweep_kernels.steady.field import INFECTED, Field, at_run, evaluate_limit
from episweep_kernels.steady.linear import assign
from episweep_kernels.steady.stability import stability
from episweep_system.arrays import Flags, Floats, Statuses


@spliced
def linearise_batch(field: Field, parameters: Floats, states: Floats, terms: Floats) -> None:
    for run in range(len(states)):
        evaluate_limit(at_run(field, parameters[run], states[run], terms[run]), states[run])


@spliced
def examine_batch(
    field: Field, batch: tuple[Floats, Floats, Floats], healthy: Flags, weights: Floats, verdicts: Statuses
) -> None:
    """Each run's `Laws.weights` and its stability at a state; both without infection where `healthy`."""
    parameters, initials, states = batch
    for run in range(len(states)):
        here = at_run(field, parameters[run], initials[run], field.terms)
        laws = find_laws(here, initials[run], INFECTED if healthy[run] else 0)
        for i in range(len(laws.weights)):
            assign(weights[run, i], laws.weights[i])
        hold_tallies(here, laws, states[run])
        evaluate_limit(here, states[run])
        verdicts[run] = stability(here, laws, states[run])

"""Splits the infected states' rates into new infections and transitions, as R0 needs."""

import math
from collections.abc import Iterator, Mapping, Set
from functools import lru_cache

import sympy as sp

from episweep.errors import InputError
from episweep.model.names import symbol, written
from episweep.model.specification import Specification
from episweep_kernels.steady import Infection
from episweep_system.delays.steady_state import at_steady_state, steady_state_system
from episweep_system.evaluation import evaluate
from episweep_system.system import TIME


@lru_cache(maxsize=64)
def split_infection(model: Specification) -> Infection:
    """Raises an `InputError` if the model depends on time, and so has no equilibria to speak of."""
    rates = model.resting_rates
    for state, rate in rates.items():
        for term in sp.Add.make_args(rate):
            if TIME in term.free_symbols:
                raise InputError(
                    f"d{state}/dt depends on time, through {written(term, model.states)}, "
                    "so the model has no R0 and no equilibria",
                    "ask for trajectories, peaks or integrals, or replace the term by its mean",
                )
    for i in steady_state_system(model.system).accumulators() - model.system.accumulators():
        raise InputError(
            f"the rates read only how far {model.states[i]} has moved over a delay, so it need not come to "
            "rest, and R0 and equilibria cannot be found",
            "keep that recent change in a compartment of its own: X' = flow - after(flow, fixed(tau))",
        )
    flows = _Flows(model)
    declared = {
        symbol(name): at_steady_state(model.system, rate) for name, rate in model.new_infections.items()
    }
    new = declared or flows.new_infections()
    origins = flows.origins(new)
    gains = tuple(new.get(state, sp.S.Zero) for state in rates)
    index = {state: i for i, state in enumerate(rates)}
    return Infection(
        infected=tuple(state in flows.infected for state in rates),
        new_infections=gains,
        transitions=tuple(flows.remainder(state, gain) for state, gain in zip(rates, gains, strict=True)),
        origins=tuple(frozenset(index[s] for s in origins.get(state, ())) for state in rates),
        susceptible=tuple(any(state in sources for sources in origins.values()) for state in rates),
    )


def check_infection(model: Specification) -> None:
    """Refuse R0, and what rests on it, unless the model shows how infection spreads."""
    infection = split_infection(model)
    if not model.infected:
        raise InputError(
            "R0 and endemic levels need to know which states are infected",
            'add infected = ["I", …] to the model',
        )
    if not any(rate != 0 for rate in infection.new_infections):
        raise InputError(
            "no inflow to an infected state looks like new infection",
            'name it in the model, as in new_infections = { E = "beta*S*I" }',
        )


def check_disease_free(model: Specification, varied: Set[str]) -> None:
    """Refuse R0 where infection arrives without any to cause it, in every run."""
    empty = {symbol(name): sp.S.Zero for name in model.infected}
    flows = _Flows(model)
    moving = varied | set(model.inputs.followers(set(varied)))
    point = flows.point | {name: value for name, value in model.parameters.items() if name not in moving}
    for state in map(symbol, model.infected):
        inflow = flows.rates[state].xreplace(empty)
        if not moving & {s.name for s in inflow.free_symbols} and abs(evaluate(inflow, point)) > 0:
            raise InputError(
                f"d{state}/dt is {written(inflow, model.states)} while nobody is infected, so there is no R0",
                "list every state that carries infection in `infected`, or set that inflow to 0",
            )


class _Flows:
    """The terms of the rates, each as an inflow or an outflow."""

    def __init__(self, model: Specification) -> None:
        self.rates, self.system = model.resting_rates, steady_state_system(model.system)
        self.infected = [symbol(name) for name in model.infected]
        self.uninfected = set(self.rates) - set(self.infected)
        # Signs are read where a factor such as 1 - l, N - I - R or 1 - N/K has its intended one: in a
        # sparse population with few infected, and with parameters just off any 0 or 1.
        size = max(map(abs, model.initial.values())) or 1.0
        self.point = {name: value * (1 - 1e-9) or 1e-9 for name, value in model.parameters.items()}
        for name, value in model.initial.items():
            self.point[name] = 1e-12 * size if name in model.infected else 1e-6 * (abs(value) or 1e-3 * size)

    def new_infections(self) -> dict[sp.Symbol, sp.Expr]:
        """The inflows that depend on an uninfected state.

        A model that writes its susceptible as 1 - I has none. There, the non-linear inflows count.
        """
        for markers in (self.uninfected, set(self.rates)):
            new = {
                state: sp.Add(
                    *(t for t in self.terms(self.rates[state], markers) if self._infects(t, markers))
                )
                for state in self.infected
            }
            if any(rate != 0 for rate in new.values()):
                return new
        return {}

    def _infects(self, term: sp.Expr, markers: Set[sp.Symbol]) -> bool:
        return bool(term.free_symbols & markers) and self.sign(term) > 0 and not self._is_transfer(term)

    def _is_transfer(self, term: sp.Expr) -> bool:
        return self._varying(term) in self.infected

    def remainder(self, state: sp.Symbol, gain: sp.Expr) -> sp.Expr:
        """The rate less `gain`, with equal terms cancelled so that no rounding is left of them."""
        if gain == 0:
            return self.rates[state]
        markers = self.uninfected if gain.free_symbols & self.uninfected else set(self.rates)
        return sp.Add(*self.terms(self.rates[state], markers), *(-t for t in self.terms(gain, markers)))

    def terms(self, e: sp.Expr, markers: Set[sp.Symbol]) -> Iterator[sp.Expr]:
        """The flows that add up to `e`. I*(beta*S - gamma) is two, but beta*I*(N - I - R) is one."""
        for term in sp.Add.make_args(e):
            for factor in sp.Mul.make_args(term):
                if factor.is_Add and factor.free_symbols & markers:
                    others = sp.Mul(*(f for f in sp.Mul.make_args(term) if f is not factor))
                    parts = [part * others for part in factor.args]
                    if self._is_several(factor, parts, others, markers):
                        for part in parts:
                            yield from self.terms(part, markers)
                        break
            else:
                yield term

    def _is_several(
        self, factor: sp.Expr, parts: list[sp.Expr], others: sp.Expr, markers: Set[sp.Symbol]
    ) -> bool:
        gains, losses = sp.sift(parts, lambda part: self.sign(part) > 0, binary=True)
        if not gains or not losses:
            return not others.free_symbols & markers
        marked = [
            part for part, summand in zip(parts, factor.args, strict=True) if summand.free_symbols & markers
        ]
        return any(map(self._is_transfer, losses)) and any(part in marked for part in gains)

    def origins(self, new: Mapping[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, set[sp.Symbol]]:
        """The susceptible states behind each infected one. Pathogen shed into water has none."""
        losses = {
            state: [term for term in self._expanded(rate) if self.sign(term) < 0]
            for state, rate in self.rates.items()
        }
        drained = {s for s in self.uninfected if any(t.free_symbols & set(self.infected) for t in losses[s])}
        origins = {
            state: {s for term in self._expanded(gain) for s in drained if self._scales_with(term, s)}
            for state, gain in new.items()
        }
        origins = {state: sources for state, sources in origins.items() if sources}
        moves = {flow[:2] for flow in self.system.flows}
        while True:  # outwards from the states of entry, so each takes after its nearest
            inherited = {
                state: set().union(*(origins[donor] for donor in origins if (donor, state) in moves))
                for state in self.infected
                if state not in origins
            }
            if not any(inherited.values()):
                return origins
            origins |= {state: sources for state, sources in inherited.items() if sources}

    def _scales_with(self, term: sp.Expr, state: sp.Symbol) -> bool:
        return state in term.free_symbols and evaluate(term, self.point | {state.name: 0.0}) == 0

    def _expanded(self, e: sp.Expr) -> Iterator[sp.Expr]:
        """Terms, with every sum that holds an uninfected state, or multiplies no state, multiplied out."""
        for term in sp.Add.make_args(e):
            varying = self._varying(term)
            sums = [f for f in sp.Mul.make_args(varying) if f.is_Add]
            factor = next((f for f in sums if f is varying or f.free_symbols & self.uninfected), None)
            if factor is None:
                yield term
                continue
            others = sp.Mul(*(f for f in sp.Mul.make_args(term) if f != factor))
            for part in factor.args:
                yield from self._expanded(part * others)

    def _varying(self, term: sp.Expr) -> sp.Expr:
        return sp.Mul(*(f for f in sp.Mul.make_args(term) if f.free_symbols & self.rates.keys()))

    def sign(self, term: sp.Expr) -> float:
        value = evaluate(term, self.point)
        if value == 0 or math.isnan(value):
            return -1 if term.could_extract_minus_sign() else 1
        return math.copysign(1, value)

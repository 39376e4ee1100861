"""A batch of a model's runs, as the arrays that the kernels take."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from episweep.model.specification import Specification
from episweep.reproduction.infection import split_infection
from episweep_kernels.integration import Inputs
from episweep_kernels.steady import Findings, SteadySolver, build_steady_solver
from episweep_system.arrays import Floats
from episweep_system.evaluation import evaluate


def steady_solver(model: Specification, endemic: bool = True) -> SteadySolver:
    return build_steady_solver(model.system, split_infection(model), endemic)


@dataclass(frozen=True)
class Runs:
    """Some runs of a model. Each array has a row per run."""

    model: Specification
    values: Mapping[str, Any]
    """Every input: an array if it varies, else a number."""
    count: int

    @classmethod
    def of(cls, model: Specification, varied: Mapping[str, Any] = {}) -> "Runs":
        """With the model's own values, but for the `varied` ones and the formulas that follow them."""
        return cls(model, model.inputs.resolve(varied), max(map(np.size, varied.values()), default=1))

    @cached_property
    def parameters(self) -> Floats:
        return self._stack([self.values[symbol.name] for symbol in self.model.system.parameters])

    @cached_property
    def initial(self) -> Floats:
        return self._stack([self.values[self.model.initial_name(state)] for state in self.model.states])

    @cached_property
    def declared(self) -> Floats | None:
        if not (levels := self.model.disease_free):
            return None
        return self._stack([evaluate(levels.get(state, sp.nan), self.values) for state in self.model.states])

    def for_integration(self, times: Floats) -> Inputs:
        names = (
            [s.name for s in self.model.system.parameters],
            map(self.model.initial_name, self.model.states),
        )
        parameters, initial = ([np.atleast_1d(self.values[name]) for name in some] for some in names)
        return Inputs(self.count, parameters, initial, times)

    def repeated(self, count: int) -> "Runs":
        """A single run, `count` times."""
        return Runs(self.model, self.values, count)

    def solve(self, endemic: bool = True) -> Findings:
        return steady_solver(self.model, endemic)(self.parameters, self.initial, self.declared)

    def at(self, states: Floats) -> dict[str, Any]:
        """The values for `evaluate`, with each run at its row of `states`."""
        return {**self.values, **dict(zip(self.model.states, states.T, strict=True))}

    def level(self, quantity: sp.Expr, settled: Floats) -> Floats:
        """Its value at `Findings.settled`; NaN where that depends on history."""
        first, second = (evaluate(quantity, self.at(settled[:, k])) for k in range(2))
        with np.errstate(invalid="ignore"):
            known = (np.abs(first - second) <= 1e-9 * np.abs(first)) & ~np.isnan(settled[:, 0, 0])
        return np.where(known, first, np.nan)

    def _stack(self, columns: list[Any]) -> Floats:
        table = np.empty((len(columns), self.count))
        for target, column in zip(table, columns, strict=True):
            target[:] = column
        return table.T

"""Random epidemic models, against a next-generation matrix of their own and long SciPy integrations."""

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import episweep as es

RUNS = 3


class Generated:
    """Its flows are (source, target, rate, whether that is new infection)."""

    def __init__(self, seed):
        self.rng, self.flows, self.values = np.random.default_rng(seed), [], {}
        self.demography = ["recruitment", "replacement", "exponential", "none"][seed % 4]
        self.has_vectors = self.demography in ("recruitment", "replacement") and self.chance(0.35)
        strains = ["", "2"] if not self.has_vectors and self.chance(0.35) else [""]
        is_latent, is_vaccinated = self.chance(0.5), self.chance(0.5)
        infected = [kind + strain for strain in strains for kind in "EI"[1 - is_latent :]]
        hosts = ["S", *"V" * is_vaccinated, *infected, *(f"R{strain}" for strain in strains)]
        self.size, self.infected = sum(map(sp.Symbol, hosts)), infected + ["Z"] * self.has_vectors
        self.states = hosts + ["U", "Z"] * self.has_vectors
        if is_vaccinated:
            self.move("S", "V", self.rate(0.02, 0.2))
            self.move("V", "S", self.rate(0.02, 0.1))
        for strain in strains:
            self.add_strain(strain, strains, is_latent, is_vaccinated)
        self.add_demography(hosts)

    def chance(self, probability):
        return bool(self.rng.random() < probability)

    def rate(self, low, high):
        self.values[name := f"k{len(self.values)}"] = np.exp(
            self.rng.uniform(np.log(low), np.log(high), RUNS)
        )
        return sp.Symbol(name)

    def move(self, source, target, rate, is_new=False):
        self.flows.append((source, target, rate * sp.Symbol(source), is_new))

    def add_strain(self, strain, strains, is_latent, is_vaccinated):
        entry, sick, immune = "IE"[is_latent] + strain, f"I{strain}", f"R{strain}"
        cause = sp.Symbol("Z" if self.has_vectors else sick)
        is_standard = self.demography in ("exponential", "none") or self.chance(0.6)
        share = cause / (self.size if is_standard else 100)
        force = self.rate(0.5, 5) * share / (1 + self.rate(0.5, 20) * share if self.chance(0.3) else 1)
        self.move("S", entry, force, True)
        leaks = ["V"] * is_vaccinated + [f"R{other}" for other in strains if self.chance(0.4)]
        for state in leaks:
            self.move(state, entry, self.rate(0.1, 1.5) * force, True)
        if is_latent:
            self.move(entry, sick, self.rate(0.3, 2))
        self.move(sick, immune, self.rate(0.3, 1.5))
        self.move(immune, "S", self.rate(0.02, 0.3))
        if self.chance(0.25):  # saturated treatment
            self.move(sick, immune, self.rate(0.3, 2) / (1 + self.rate(5, 100) * sp.Symbol(sick) / self.size))
        if self.demography != "replacement" and self.chance(0.6):
            self.move(sick, None, self.rate(0.005, 0.1))
        if self.has_vectors:
            self.flows.append((None, "U", 200 * (death := self.rate(0.3, 1)), False))
            self.move("U", "Z", self.rate(0.1, 1) * sp.Symbol(sick) / self.size, True)
            for state in "UZ":
                self.move(state, None, death)

    def add_demography(self, hosts):
        if self.demography != "none":
            death = self.rate(0.02, 0.05)
            births = {"recruitment": 100 * death, "replacement": death * self.size}
            self.flows.append(
                (None, "S", births.get(self.demography) or self.rate(0.02, 0.05) * self.size, False)
            )
            for state in hosts:
                self.move(state, None, death)

    def net(self, state, is_counted=lambda is_new: True):
        return sp.Add(
            *(((b == state) - (a == state)) * rate for a, b, rate, is_new in self.flows if is_counted(is_new))
        )

    def model(self):
        form = self.rng.choice([lambda e: e, sp.factor_terms, lambda e: sp.expand_mul(e, deep=False)])
        lines = [f"{state}' = {form(self.net(state))}" for state in self.states]
        return es.Model(
            "\n".join([*self.rng.permutation(lines), f"prevalence = I/({self.size})"]),
            dict.fromkeys(self.values, 1),
            dict(zip(self.states, self.start(1.0), strict=True)),
            self.infected,
        )

    def start(self, infected):
        """Each infected state has so many."""
        x = np.array([infected * (state in self.infected) + 200.0 * (state == "U") for state in self.states])
        x[0] = 100 - infected * (len(self.infected) - self.has_vectors)
        return x

    def function(self, expressions):
        return sp.lambdify([sp.symbols(self.states), sp.symbols(list(self.values))], expressions, "math")

    def settling(self):
        """The rates, with a population that may change in size held at its size."""
        rates = [self.net(state) for state in self.states]
        growth = sum(rates) / self.size if self.demography in ("exponential", "none") else 0
        return self.function(
            [rate - growth * sp.Symbol(s) for s, rate in zip(self.states, rates, strict=True)]
        )


def settle(rates, values, start):
    """Where a long integration ends, and whether it has come to rest."""
    ends = solve_ivp(
        lambda _, x: rates(np.maximum(x, 0), values),
        (0, 2e4),
        start,
        "LSODA",
        [1.9e4, 2e4],
        rtol=1e-9,
        atol=1e-14,
    ).y
    return ends[:, 1], np.allclose(*ends.T, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("seed", range(24))
def test_r0_regime_and_prevalence(seed):
    drawn = Generated(seed)
    result = es.sweep(drawn.model(), es.table(drawn.values), ["R0", "regime", "prevalence_endemic"])
    rates, prevalence = drawn.settling(), drawn.function(sp.Symbol("I") / drawn.size)
    f_and_v = drawn.function(
        [
            sp.Matrix([drawn.net(state, is_counted) for state in drawn.infected])
            .jacobian(sp.symbols(drawn.infected))
            .tolist()
            for is_counted in (lambda is_new: is_new, lambda is_new: not is_new)
        ]
    )
    is_infected = np.isin(drawn.states, drawn.infected)
    for run, values in enumerate(np.transpose(list(drawn.values.values()))):
        found = result.isel(run=run)
        healthy, _ = settle(lambda x, values: rates(x * ~is_infected, values), values, drawn.start(0.0))
        f, v = np.array(f_and_v(healthy * ~is_infected, values), float)
        assert found["R0"] == pytest.approx(np.abs(np.linalg.eigvals(f @ np.linalg.inv(v))).max(), rel=1e-6)

        ends = [settle(rates, values, drawn.start(infected)) for infected in (1e-4, 20.0)]
        rests = [x for x, is_at_rest in ends if is_at_rest]
        if found["regime"] == 3:
            assert not rests
        elif found["regime"] == 2:
            assert prevalence(max(rests, key=lambda x: x @ is_infected), values) == pytest.approx(
                float(found["prevalence_endemic"]), abs=1e-7
            ) or np.allclose(*rests, atol=1e-6)
        else:
            assert rests
            for x in rests:
                assert (x @ is_infected > 1e-7) == found["regime"]
                assert prevalence(x, values) == pytest.approx(float(found["prevalence_endemic"]), abs=1e-7)

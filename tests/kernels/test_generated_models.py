"""Random flow networks, written once as model text and once as Python for SciPy."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import episweep as es

# How a flow out of x depends on another compartment y and on time.
FORMS = {
    "1": lambda y, t: 1,
    "{y}": lambda y, t: y,
    "{y}/(1 + 2*{y})": lambda y, t: y / (1 + 2 * y),
    "exp(-{y})": lambda y, t: math.exp(-y),
    "{y}^1.5": lambda y, t: abs(y) ** 1.5,
    "(1 + 0.8*sin(2*pi*t/3))": lambda y, t: 1 + 0.8 * math.sin(2 * math.pi * t / 3),
    "sqrt(1 + {y}**2)": lambda y, t: math.sqrt(1 + y * y),
    "tanh({y})*log(2 + {y})": lambda y, t: math.tanh(y) * math.log(2 + y),
    "min({y}, 0.6, 2 - cos(t))": lambda y, t: min(y, 0.6),
    "abs({y} - 0.7)": lambda y, t: abs(y - 0.7),
}


@pytest.mark.parametrize(("seed", "method"), list(enumerate(["rk4", "stiff", "taylor"])))
def test_against_scipy(seed, method):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 7))
    # Taylor's method takes all but the last two forms, which have corners.
    forms = rng.choice(list(FORMS), 2 * n) if method != "taylor" else np.roll(list(FORMS)[:-2], seed)
    flows = [(form, *rng.choice(n, 2, replace=False), rng.integers(n)) for form in forms]
    lines = [f"f{k} = k{k}*X{a}*{form.format(y=f'X{y}')}" for k, (form, a, _, y) in enumerate(flows)]
    for i in range(n):
        terms = [f"{'-' if i == a else '+'} f{k}" for k, (_, a, b, _) in enumerate(flows) if i in (a, b)]
        lines.append(f"dX{i}/dt = 0.05 - X{i}/10 " + " ".join(terms))
    initial = rng.uniform(0.1, 2, n)
    rates = {f"k{k}": rng.uniform(0.1, 2, 4) for k in range(len(flows))}
    model = es.Model(
        "\n".join(rng.permutation(lines)),
        dict.fromkeys(rates, 1),
        {f"X{i}": x for i, x in enumerate(initial)},
    )
    times = np.sort(rng.uniform(-2, 12, 9))
    result = es.sweep(
        model, es.table(rates), [*model.states, "f0", "f0_integral", "f0_peak"], times, method=method
    )
    assert result.attrs["runs_by_method"] == f'{{"{method}": 4}}'

    for run, constants in enumerate(np.transpose(list(rates.values()))):

        def amounts(t, x, constants=constants):
            return [
                c * x[a] * FORMS[form](x[y], t) for c, (form, a, _, y) in zip(constants, flows, strict=True)
            ]

        def f(t, x):
            change = np.append(0.05 - x[:n] / 10, amounts(t, x)[0])
            for amount, (_, a, b, _) in zip(amounts(t, x), flows, strict=True):
                change[[a, b]] += -amount, amount
            return change

        exact = solve_ivp(
            f, times[[0, -1]], [*initial, 0], "DOP853", rtol=1e-11, atol=1e-13, dense_output=True
        ).sol
        ours = result.isel(run=run)
        for i in range(n):
            np.testing.assert_allclose(ours[f"X{i}"], exact(times)[i], rtol=1e-5)
        np.testing.assert_allclose(ours["f0"], [amounts(t, exact(t))[0] for t in times], rtol=1e-5, atol=1e-6)
        assert ours["f0_integral"] == pytest.approx(exact(times[-1])[n], rel=1e-5)
        fine = np.linspace(times[0], times[-1], 4001)
        sampled = max(amounts(t, x)[0] for t, x in zip(fine, exact(fine).T, strict=True))
        assert sampled * (1 - 1e-5) <= ours["f0_peak"] <= sampled * (1 + 2e-3)

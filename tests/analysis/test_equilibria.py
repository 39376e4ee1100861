"""`es.equilibria` and `regime`, against references, closed forms and SciPy."""

import numpy as np
import pytest
import sympy as sp
import xarray as xr

import episweep as es
from reference import CASES, model_of
from textbook import ALARM, MALARIA, TEXTBOOK, scipy_rates, settle

LISTED = [name for name in CASES if "equilibria" in CASES[name]]


def states(found, model):
    return np.array([found[state] for state in model.states]).T


def drawn(model, rng):
    """With each parameter within a factor of 2.5 of its value. Shares stay below 1."""
    return model.with_values(
        **{k: v * 2.5 ** rng.uniform(-1, 1 - 0.3 * (v < 1)) for k, v in model.parameters.items()}
    )


def searched(model):
    """The same flow, but beyond the reach of algebra."""
    first = model.states[0]
    equations = model.equations.replace(f"{first}' =", f"{first}' = nothing*tanh({first}) +")
    return es.Model(equations, dict(model.parameters, nothing=0), model.initial, model.infected)


@pytest.mark.parametrize("name", LISTED)
def test_references(name):
    model, expected = model_of(name), CASES[name]["equilibria"]
    found = es.equilibria(model)
    assert found.sizes["equilibrium"] == len(expected)
    for reference in expected:
        state = [reference["state"][key] for key in model.states]
        (row,) = np.flatnonzero(np.isclose(states(found, model), state, rtol=1e-9, atol=0).all(axis=1))
        assert found["growth"][row] == pytest.approx(reference["growth"], abs=2e-8)
        assert found["stable"][row] == (reference["growth"] < 0)
        assert found["endemic"][row] == any(reference["state"][key] for key in model.infected)
    stable = [any(e["state"][key] for key in model.infected) for e in expected if e["growth"] < 0]
    assert es.simulate(model, None, ["regime"])["regime"] == {(False,): 0, (True,): 1, (): 3}.get(
        tuple(stable), 2
    )
    assert found.attrs["complete"] == (not name.startswith("sirs_power"))


def test_the_polynomial_and_its_determinants_against_sympy():
    model = es.load_model("seir_treatment", "bistable")
    found, system = es.equilibria(model), model.system
    for row, state in enumerate(states(found, model)):
        values = dict(
            zip(system.states + system.parameters, [*state, *model.parameters.values()], strict=True)
        )
        a = sp.Matrix(system.rates).jacobian(system.states).subs(values).charpoly().all_coeffs()
        hurwitz = sp.Matrix(4, 4, lambda i, j, a=a: a[2 * j - i + 1] if 0 <= 2 * j - i + 1 <= 4 else 0)
        np.testing.assert_allclose(found["characteristic"][row], np.array(a, float), rtol=1e-9)
        np.testing.assert_allclose(
            found["hurwitz"][row], [float(hurwitz[:k, :k].det()) for k in (1, 2, 3, 4)], rtol=1e-8
        )
    assert found["verdict"].values.tolist() == ["stable", "unstable", "stable"]


@pytest.mark.parametrize("size", [1, 1e9])
def test_totals_and_accumulators_add_no_eigenvalues(size):
    equations = "new = 3*S*I/(S + I + R)\nS' = R/2 - new\nI' = new - I\nR' = I - R/2\ncases' = new"
    model = es.Model(equations, {}, {"S": 0.9 * size, "I": 0.1 * size, "R": 0, "cases": 0}, ["I"])
    found = es.equilibria(model)
    np.testing.assert_allclose(
        states(found, model) / size, [[1, 0, 0, np.nan], [1 / 3, 2 / 9, 4 / 9, np.nan]]
    )
    np.testing.assert_allclose(found["eigenvalues"][0], [2, -0.5])
    np.testing.assert_allclose(found["characteristic"][1], [1, 7 / 6, 1])


def test_a_closed_sir_lists_one_point_of_its_continuum():
    found = es.equilibria(es.load_model("sir"))
    assert states(found, es.load_model("sir")).tolist() == [[1000, 0, 0]]
    assert not found["isolated"].any()
    assert found["growth"].item() == pytest.approx(0.2)
    assert es.simulate(es.load_model("sir"), None, ["regime"])["regime"] == 0


def test_a_model_without_infection_and_its_centre():
    model = es.Model("x' = x - x*y\ny' = x*y - 4*y", {}, {"x": 1, "y": 1})
    found = es.equilibria(model)
    np.testing.assert_allclose(states(found, model), [[0, 0], [4, 1]])
    np.testing.assert_allclose(found["eigenvalues"][1], [2j, -2j], atol=1e-14)
    assert found["verdict"].values.tolist() == ["unstable", "neutral"]


def test_signed_states():
    model = es.Model("x' = x - x^3\ny' = x - y", {}, {"x": 2, "y": 0}, signed=["x", "y"])
    found = es.equilibria(model)
    np.testing.assert_allclose(states(found, model), [[-1, -1], [0, 0], [1, 1]], atol=1e-11)
    assert found["stable"].values.tolist() == [True, False, True]


@pytest.mark.parametrize("size", [1, 1e9])
def test_three_endemic_roots_of_a_transcendental_equation(size):
    # A fine scan of u = I/N brackets the roots.
    model = es.Model(
        "I' = 2*I*(1 - I/N)*(1 - 0.5*sin(16*I/N)) - 1.2*I",
        {"N": size},
        {"I": "N/100"},
        ["I"],
        new_infections={"I": "2*I*(1 - I/N)*(1 - 0.5*sin(16*I/N))"},
    )
    u = np.linspace(0, 1, 10**6)
    roots = u[np.flatnonzero(np.diff(np.sign(2 * (1 - u) * (1 - 0.5 * np.sin(16 * u)) - 1.2)))]
    found = es.equilibria(model)
    np.testing.assert_allclose(found["I"] / size, [0, *roots], atol=2e-6)
    assert found["stable"].values.tolist() == [False, True, False, True]
    result = es.simulate(model, None, ["I_endemic", "regime"])
    assert (result["I_endemic"] / size, result["regime"]) == (pytest.approx(roots[-1], abs=2e-6), 2)


@pytest.mark.parametrize("name", ["immune_response", "infected_prey", "superinfection", "spillover", "allee"])
def test_the_search_finds_all_that_algebra_does(name):
    rng, other = np.random.default_rng(3), searched(TEXTBOOK[name])
    for _ in range(6):
        model = drawn(TEXTBOOK[name], rng)
        twin = other.with_values(**model.parameters)
        certain, found = es.equilibria(model), es.equilibria(twin)
        assert (certain.attrs["complete"], found.attrs["complete"]) == (1, 0)
        np.testing.assert_allclose(states(found, model), states(certain, model), rtol=1e-8)
    design = es.table({k: v * 4 ** rng.uniform(-1, 1, 300) for k, v in TEXTBOOK[name].parameters.items()})
    outputs = ["R0", "regime", *(f"{state}_endemic" for state in model.states)]
    xr.testing.assert_allclose(
        es.sweep(other, design, outputs), es.sweep(model, design, outputs), rtol=1e-8, atol=0
    )


@pytest.mark.parametrize("name", [name for name in TEXTBOOK if name != "fatal_with_waning"])
def test_r0_and_stability_against_long_integrations(name):
    rng, rates = np.random.default_rng(4), scipy_rates(TEXTBOOK[name])
    for _ in range(4):
        model = drawn(TEXTBOOK[name], rng)
        found, parameters = es.equilibria(model), list(model.parameters.values())
        rests = states(found, model)
        # R0 belongs to the disease-free state with the most hosts.
        home = np.where(found["endemic"], -1, rests.sum(axis=1)).argmax()
        assert (es.simulate(model, None, ["R0"])["R0"] > 1) == (not found["stable"][home])
        for rest, growth in zip(rests, found["growth"].values, strict=True):
            # Towards the model's own start, which has the same conserved totals, and off every boundary.
            start = rest + 1e-5 * (np.array(list(model.initial.values())) - rest) + 1e-13 * rests.max(axis=0)
            end = settle(rates, parameters, start, (20 if growth < 0 else 30) / abs(growth))
            assert np.allclose(end, rest, rtol=1e-6, atol=1e-8 * rests.max()) == (growth < 0)


@pytest.mark.parametrize(
    "name", ["svlit/endemic", "mseir/endemic", "sirs_power/saturated", "deep_trough", "stiff"]
)
def test_the_regime_turns_within_a_millionth_of_r0_equal_to_1(name):
    model, offsets = model_of(name), np.array([-1e-3, -1e-6, -1e-9, 0, 1e-9, 1e-6, 1e-3])
    beta = model.parameters["beta"] / float(es.simulate(model, None, ["R0"])["R0"]) * (1 + offsets)
    result = es.sweep(model, es.grid(beta=beta), ["I_endemic", "regime"])
    assert result["regime"].values.tolist() == [0, 0, 0, 0, 1, 1, 1]
    slopes = result["I_endemic"].values[4:] / offsets[4:]  # The branch leaves 0 in a straight line.
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-3)
    assert not result["I_endemic"][:4].any()


def test_every_regime_in_a_file(tmp_path):
    # Stable without infection below beta = 0.033; a Hopf point at 0.11/3.
    result = es.sweep(model_of("oscillating"), es.grid(beta=[0.03, 0.035, 0.05]), ["regime"])
    assert result["regime"].values.tolist() == [0, 1, 3]
    model = es.Model("S' = 1 - b*S\nI' = S*I/(1 + S) - 2*I", {"b": 1}, {"S": 1, "I": 1}, ["I"])
    with pytest.warns(es.RunWarning, match="1 had no equilibrium"):
        results = [
            es.sweep(model, es.grid(b=[1, -1]), ["regime"], out=out) for out in (None, tmp_path / "r.nc")
        ]
    xr.testing.assert_identical(*results)
    np.testing.assert_array_equal(results[1]["regime"], [0, np.nan])
    assert (
        results[1]["regime"].attrs["flag_meanings"] == "disease_free endemic bistable no_stable_equilibrium"
    )
    assert results[1]["regime"].encoding["dtype"] == np.int8


def test_strains_of_equal_fitness_share_a_level_that_depends_on_history():
    equations = "S' = 1 - (6*I + b*J)*S - S\nI' = 6*S*I - 2*I\nJ' = b*S*J - 2*J\ncases = I + J"
    model = es.Model(equations, {"b": 6}, {"S": 1, "I": 0.1, "J": 0.1}, ["I", "J"])
    result = es.simulate(model, None, ["I_endemic", "cases_endemic", "regime"])
    np.testing.assert_allclose(result.drop_vars("status").to_dataarray(), [np.nan, 1 / 3, 1])


def test_a_model_that_depends_on_time_has_no_equilibria():
    model = es.Model("I' = (b + sin(t))*I*(1 - I) - I", {"b": 2}, {"I": 0.1}, ["I"])
    for analysis in (
        es.equilibria,
        lambda model: es.elasticities(model, ["I_endemic"]),
        lambda model: es.simulate(model, None, ["regime"]),
        lambda model: es.bifurcation(model, "b", (1, 3)),
    ):
        with pytest.raises(es.InputError, match=r"dI/dt depends on time, through .*sin\(t\)"):
            analysis(model)


def test_sweeps_find_bistable_malaria():
    result = es.sweep(
        MALARIA, es.table({"sv": [0.5964], "dh": [5.366e-4], "m2": [1.528e-8]}), ["Ih_endemic", "regime"]
    )
    end = settle(scipy_rates(MALARIA), [0.5964, 5.366e-4, 1.528e-8], [20, 5, 70, 20, 700, 200, 100], 1e7)
    assert (result["regime"].item(), result["Ih_endemic"].item()) == (2, pytest.approx(end[2], rel=1e-6))


def test_sweeps_find_the_highest_of_three_endemic_states():
    rng = np.random.default_rng(0)
    gamma, c, m, r0 = np.exp(rng.uniform(*np.log([[0.003, 0.05, 1e-7, 1], [0.3, 1, 1e-4, 1e3]]), (1500, 4))).T
    beta = r0 * gamma / 5e6
    result = es.sweep(ALARM, es.table({"beta": beta, "m": m, "c": c, "gamma": gamma}), ["I_endemic"])
    # The equations come down to one in I, which a scan solves.
    i = np.geomspace(1e-6, 30, 6000)[:, None] / m
    contact = beta * np.exp(-m * i)
    s = gamma * (c + 0.001) / c / contact
    changes = np.diff(np.sign(0.05 * (1 - s / 5e6) - contact * i), axis=0) != 0
    several = np.flatnonzero(changes.sum(axis=0) == 3)
    checked = 0
    for run in several:
        top = np.flatnonzero(changes[:, run])[-1]
        b, level, hosts = contact[top, run], i[top, run], s[top, run]
        k = b * hosts * (1 - m[run] * level)
        jacobian = [
            [0.05 - hosts / 5e7 - b * level, 0, -k],
            [b * level, -c[run] - 0.001, k],
            [0, c[run], -gamma[run]],
        ]
        if np.linalg.eigvals(jacobian).real.max() < -1e-4:
            assert result["I_endemic"][run] == pytest.approx(level, rel=0.01)
            checked += 1
    assert checked > 50


@pytest.mark.parametrize("total", ["S + I + H + R + D", "1e7"])
def test_the_cured_keep_only_the_totals_that_they_can(total):
    # D + H/5 + (S + I)/20 is conserved too, but says only how many will die.
    equations = (
        f"new = b*S*I/({total})\nS' = -new\nI' = new - I/5\nH' = I/20 - H/10\nR' = 0.15*I + 0.08*H\nD' = H/50"
    )
    model = es.Model(equations, {"b": 0.5}, {"S": 9e6, "I": 5e5, "H": 5e5, "R": 0, "D": 0}, ["I", "H"])
    np.testing.assert_allclose(states(es.equilibria(model), model), [[1e7, 0, 0, 0, 0]])
    assert model.r0() == 5 * sp.Symbol("b")

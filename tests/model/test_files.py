import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import episweep as es
from episweep.model.files import bundled_models

MALARIA = '''\
infected = ["E", "I"]
equations = """
force = beta*I
dS/dt = -force*S
dE/dt = force*S \\
    - delta*E
dI/dt = delta*E - gamma*I
"""
[parameters]
beta = 0.3
delta = "1/5"
gamma = { value = 0.1, min = 0, max = 1 }
[initial]
S = 0.99
E = 0
I = 0.01
[scenarios.mild]
beta = 0.05
'''


def load(folder, text=MALARIA, encoding="utf-8"):
    (folder / "malaria.toml").write_bytes(text.encode(encoding))
    return es.load_model(folder / "malaria.toml")


def test_an_error_shows_the_line_and_the_remedy(tmp_path):
    with pytest.raises(es.InputError) as caught:
        load(tmp_path, MALARIA.replace("- gamma*I", "- gama*I"))
    assert str(caught.value) == (
        f"{tmp_path / 'malaria.toml'}, line 7: unknown name 'gama'\n"
        "    dI/dt = delta*E - gama*I\n"
        "                      ^^^^ did you mean 'gamma'?"
    )


@pytest.mark.parametrize(
    ("right", "wrong", "line", "message"),
    [
        ("beta*I", "beta I", 3, r"missing '\*'.*write force = beta\*I"),
        ("beta*I", "2I", 3, r"write force = 2\*I"),
        ("beta*I", "beta(1 - I)", 3, r"missing '\*' after 'beta'"),
        ("beta*I", "betaI", 3, r"Write force = beta\*I"),
        ("beta*I", "βSI", 3, r"Write force = beta\*S\*I"),
        ("beta*I", "βS(1 - I)", 3, r"Write force = beta\*S\*\(1 - I\)"),
        ("beta*I", "exp(-0,5*I)", 3, r"write force = exp\(-0\.5\*I\)"),
        ("beta = 0.3", "beta = 0,3", 10, r"write beta = 0\.3"),
        ("beta = 0.3", "beta = 1.5 × 10−3", 10, r"write beta = 1\.5e-3"),
        ("beta = 0.3", "beta = 1·25", 10, r"write beta = 1\.25"),
        ("beta*I", "1.5 × 10−3*I", 3, r"write force = 1\.5e-3\*I"),
        ("beta*I", "0·3*I", 3, r"write force = 0\.3\*I"),
        ("beta*I", "beta*I,   (2.1)", 3, r"equation's number.*write force = beta\*I$"),
        ("beta*I", "\\gamma*I", 3, "no LaTeX"),
        ("beta = 0.3", "beta = .3", 10, r"write beta = 0\.3"),
        ("beta*I", "β*I", 3, "did you mean 'beta'"),
        ("beta*I", "beta*I(t)", 3, r"without \(t\)"),
        ("beta*I", "beta*(I", 3, "never closed"),
        ("beta*I", "0,5*I", 3, r"decimals take a point: write force = 0\.5\*I"),
        ("beta*I", "ln(I)", 3, "did you mean 'log'"),
        ("beta*I", "9^9^9*I", 3, "no finite real value"),
        ("beta*I", "I/0", 3, "division by zero"),
        ("beta*I", "g\ng = 2*force", 3, "cycle: force → g → force"),
        ("- delta*E", "- delt*E", 6, "did you mean 'delta'"),
        ("dS/dt", "dI/dt", 7, "'I' has two equations"),
        ("E = 0\n", "", 13, "no initial value for 'E'"),
        ("E = 0\n", "E = -1\n", 15, "below its min of 0.*signed"),
        ("E = 0\n", "E = 0\nZ = 1\n", 16, "'Z' in initial is not a state"),
        ("S = 0.99", 'S = "1 - I"', 14, "write I_initial"),
        ("beta = 0.3", "beta = nan", 10, "must be finite"),
        ("beta = 0.3", "beta = true", 10, "must be a number"),
        ("beta = 0.3", 'beta = "2*beta"', 10, "cycle: beta → beta"),
        ("beta = 0.3", 'beta = "1/(gamma - 0.1)"', 10, "is inf"),
        ('"1/5"', "1/5", 11, 'write delta = "1/5"'),
        ("value = 0.1", "value = 2", 12, "gamma is 2.0, above its max of 1"),
        ("max = 1", "maxi = 1", 12, "did you mean 'max'"),
        ("[initial]", "[initials]", 13, "did you mean 'initial'"),
        ('"E", "I"', '"E", "i"', 1, "did you mean 'I'"),
        ("beta = 0.05", "bta = 0.05", 18, "did you mean 'beta'"),
        ("beta = 0.05", "gamma = 7", 18, "above its max"),
        ("beta = 0.05", "I = 0.05", 18, "I_initial"),
    ],
)
def test_faults_are_placed_and_explained(tmp_path, right, wrong, line, message):
    with pytest.raises(es.InputError, match=rf"(?s)malaria.toml, line {line}: .*{message}"):
        load(tmp_path, MALARIA.replace(right, wrong))


GREEK = MALARIA.replace("beta", "β").replace("delta", "δ")
FRENCH = 'title = "Modèle à deux étapes"\n' + MALARIA


@pytest.mark.filterwarnings("ignore:.* is read as cp")
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((GREEK, encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1253")),
        (FRENCH, "cp1252"),
        ('title = "Модель распространения малярии среди людей"\n' + MALARIA, "cp1251"),
    ],
    ids=lambda value: value[:9],
)
def test_files_saved_on_other_systems(tmp_path, text, encoding, ending):
    assert load(tmp_path, text.replace("\n", ending), encoding).to_toml() == load(tmp_path, text).to_toml()


def test_text_pasted_from_a_paper(tmp_path):
    pasted = {
        '"""\nforce': "“““\nforce",
        '"""\n[': "”””\n\f[",
        '["E", "I"]': "[“E”,\u00a0‘I’]",
        "dS/dt = -force*S": "𝑑𝑆/𝑑𝑡\u2009= −force\u2062𝑆,",
        "δ*E - gamma*I": "δ·E – gamma×I.",
        "β = 0.3": "β\u00a0=\u00a03e−1\u200b",
    }
    text = GREEK
    for plain, fancy in pasted.items():
        assert plain in text
        text = text.replace(plain, fancy)
    ours, plain = load(tmp_path, text), load(tmp_path, GREEK)
    assert (ours.system, ours.parameters, ours.infected) == (plain.system, plain.parameters, plain.infected)


@given(
    st.lists(
        st.tuples(
            st.integers(0, len(MALARIA)),
            st.integers(0, 5),
            st.text(max_size=3) | st.sampled_from('"[]{}=.,“”\n'),
        ),
        max_size=3,
    )
)
@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
def test_any_edit_gives_a_model_or_an_input_error(tmp_path, edits):
    text = MALARIA
    for start, length, new in edits:
        text = text[:start] + new + text[start + length :]
    try:
        assert load(tmp_path, text).states
    except es.InputError as error:
        assert "malaria.toml" in str(error)


def test_jupyter_shows_the_equations(tmp_path):
    shown = load(tmp_path)._repr_latex_()
    assert shown.startswith(r"$$\begin{aligned}")
    assert r"\frac{dI}{dt} &= \delta\,E - \gamma\,I" in shown


def test_unknown_models_and_scenarios():
    with pytest.raises(es.InputError, match="did you mean 'svlit'"):
        es.load_model("svlt")
    with pytest.raises(es.InputError, match="no model file"):
        es.load_model("absent.toml")
    with pytest.raises(es.InputError, match="did you mean 'endemic'"):
        es.load_model("svlit", scenario="endemc")


@pytest.mark.parametrize("name", bundled_models())
def test_a_model_survives_being_written_out(tmp_path, name):
    model = es.load_model(name)
    again = load(tmp_path, model.to_toml())
    assert (again.system, again.infected, dict(again.inputs)) == (
        model.system,
        model.infected,
        dict(model.inputs),
    )
    assert model.with_scenario(model.scenarios[0]).to_toml() == model.to_toml()

import pytest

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
        ("beta*I", "beta I", 3, r"missing '\*'.*write beta\*I"),
        ("beta*I", "2I", 3, r"write 2\*I"),
        ("beta*I", "beta(1 - I)", 3, r"missing '\*' after 'beta'"),
        ("beta*I", "betaI", 3, r"as in beta\*I"),
        ("beta*I", "β*I", 3, "did you mean 'beta'"),
        ("beta*I", "beta*I(t)", 3, r"without \(t\)"),
        ("beta*I", "beta*(I", 3, "never closed"),
        ("beta*I", "0,5*I", 3, "decimals take a point"),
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
        ('"1/5"', "1/5", 11, "need quotes"),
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


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows(tmp_path, encoding):
    assert load(tmp_path, MALARIA.replace("\n", "\r\n"), encoding).to_toml() == load(tmp_path).to_toml()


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

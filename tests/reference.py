"""Right answers that were computed without episweep."""

import json
from pathlib import Path

import episweep as es

ROOT = Path(__file__).parent.parent
_DATA = json.loads(Path(__file__).with_name("reference.json").read_text())
BUNDLED = {case["name"]: case for case in _DATA["bundled"]}
HARD = {case["name"]: case for case in _DATA["hard"]}
DELAYED = {case["name"]: case for case in _DATA["delayed"]}
CASES = BUNDLED | HARD
STUDY = _DATA["svlit_study"]


def model_of(name):
    if name not in HARD:
        return es.load_model(*name.split("/"))
    case = HARD[name]
    return es.Model(case["equations"], case["parameters"], case["initial"], case["infected"])

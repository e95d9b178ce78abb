"""The order of a set changes with PYTHONHASHSEED, and no result may."""

import json
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import incrsyn
from tests.properties.analysis_claims import check_result
from tests.properties.cases import AnalysisCase

CASES = [AnalysisCase("incremental", "waves", 0), AnalysisCase("incremental", "pieces", 0)]
SCRIPT = """
import json, sys, incrsyn
results = [incrsyn.analyze(incrsyn.load_spec(path)) for path in sys.argv[1:]]
print(json.dumps([[result.gamma, result.scheduling] for result in results]))
"""


def analyses(paths, hash_seed):
    environment = os.environ | {"PYTHONHASHSEED": str(hash_seed), "PYTHONPATH": str(Path(incrsyn.__file__).parents[1])}
    return json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT, *paths], env=environment))


@pytest.mark.long
def test_analyze_is_true_and_the_same_under_each_hash_seed(tmp_path):
    plants = [case.plant() for case in CASES]
    paths = [plant.write(tmp_path / f"{case}.yaml") for case, plant in zip(CASES, plants, strict=True)]
    first, second = (analyses(paths, hash_seed) for hash_seed in (2, 3))
    for results in (first, second):
        for plant, (gamma, scheduling) in zip(plants, results, strict=True):
            check_result(plant, "incremental", gamma, scheduling, Counter())
    assert first == second

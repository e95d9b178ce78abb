"""The first round of generated specs. `python -m tests.properties --help` says how to run more."""

from collections import Counter

import pytest

from tests.properties.cases import analysis_cases, synthesis_cases
from tests.properties.terms import FAMILIES
from tests.support import mostly_long

# The waves are held under fixed hash seeds, in a test of their own.
ANALYSES = [case for case in analysis_cases(0) if case.family != "waves"]
# For speed, the periods stand for all smooth terms in the default design.
SYNTHESES = [case for case in synthesis_cases(0) if (case.variant, case.family) != ("incremental", "smooth")]
# A true refusal passes, so the tests also count how often each check is reached.
PER_ANALYSIS = {"accepted": 1, "frozen gains": 20, "pairs of runs": 20}
LEAST_ACCEPTED = {"smooth": 3, "periods": 3, "pieces": 3, "nested": 3, "idle": 3, "marginal": 2}
PER_LOOP = dict.fromkeys(["accepted", "verified", "rests", "C runs", "simulations"], 1)
WITH_OBSERVER = {"observer steps": 60, "estimates outside": 10}
WITHOUT_OBSERVER = {"kicks": 5, "storages": 3}


def reached_by(cases, folder):
    reached, failures = Counter(), []
    for case in cases:
        try:
            case.check(folder, reached)
        except Exception as error:
            failures.append(f"{case}: {type(error).__name__}: {error}\n{case.plant().text()}")
    if failures:
        pytest.fail("\n".join(failures), pytrace=False)
    assert reached["accepted"] + reached["refused"] == len(cases)
    return reached


@pytest.mark.parametrize("family", dict.fromkeys(case.family for case in ANALYSES))
def test_analyze_claims_only_what_is_true(family, tmp_path):
    reached = reached_by([case for case in ANALYSES if case.family == family], tmp_path)
    least = Counter({check: count * LEAST_ACCEPTED.get(family, 0) for check, count in PER_ANALYSIS.items()})
    least["ranges"] = int(family in LEAST_ACCEPTED)
    assert least <= reached


@pytest.mark.parametrize("case", mostly_long(SYNTHESES, *SYNTHESES[::2]), ids=str)
def test_synthesize_claims_only_what_is_true(case, tmp_path):
    reached = reached_by([case], tmp_path)
    if FAMILIES[case.family].flaw is None:
        observed = case.layout == "observed" and case.variant != "standard"
        least = Counter(PER_LOOP | (WITH_OBSERVER if observed else WITHOUT_OBSERVER))
        least["converged"] = int(case.loop().settles_soon)
        least["mean slopes"] = 4 * (case.family == "pieces" and case.variant == "incremental" and not observed)
        assert least <= reached

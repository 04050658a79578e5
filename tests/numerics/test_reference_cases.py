"""One-level problems whose figures were computed with NGSolve, and most with scikit-fem too."""

import json
from pathlib import Path

import pytest
from problem_runs import last_level

CASES = Path(__file__).parents[1] / "cases"
EXPECTED = json.loads((CASES / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_matches_the_other_libraries(name):
    expected = {key: value for key, value in EXPECTED[name].items() if key != "computed_with"}
    columns = last_level(CASES / f"{name}.yaml").row.columns()
    tolerance = 1e-3 if name.startswith(("bubble", "manufactured")) else 1e-5
    assert {key: columns[key] for key in expected} == pytest.approx(expected, rel=tolerance)

"""The public test sets, where they are at hand. benchmarks/public_sets.py runs the slow ones."""

import csv

import pytest

import nda
from tests.support import PUBLIC_DATA, needs_public_data

TABLE = PUBLIC_DATA / "expected.csv"
ROWS = list(csv.DictReader(TABLE.read_text().splitlines())) if TABLE.exists() else []
SLOW = "sslp_1", "cargo_4node1", "cargo_4node_32768", "stormG2_1", "assets_large"


@needs_public_data
@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["name"])
def test_expected_outcome(row):
    path = PUBLIC_DATA / row["format"] / row["name"]
    if row["expect"] == "refuse":
        with pytest.raises(nda.InputError, match=r"line \d+.*outside nda's scope"):
            nda.read(path)
        return
    problem = nda.read(path)
    assert len(problem.levels) == int(row["stages"])
    if row["expect"] == "optimal" and not row["name"].startswith(SLOW):
        result = nda.solve(problem, gap=1e-6)
        assert result.status == "optimal"
        assert result.objective == pytest.approx(
            float(row["objective"]), rel=float(row["tolerance"])
        )

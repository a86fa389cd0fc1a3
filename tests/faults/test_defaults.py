"""Things that happen in silence under default settings."""

import json
import subprocess
import sys

import pytest

import nda
from nda.cli.main import main
from nda.models import gtcep
from nda.models.textbook import air_conditioners


def test_a_script_that_sets_up_no_logging_hears_that_its_probabilities_were_changed(tmp_path):
    nda.write_sof(air_conditioners(), path := tmp_path / "problem.sof.json")
    file = json.loads(path.read_text())
    list(file["nodes"].values())[-1]["realizations"][0]["probability"] -= 0.015
    path.write_text(json.dumps(file))
    done = subprocess.run(
        [sys.executable, "-c", f"import nda; nda.read({str(path)!r})"],
        capture_output=True,
        text=True,
    )
    assert "0.985" in done.stderr


def test_an_option_that_a_method_cannot_heed_is_refused_by_name():
    with pytest.raises(nda.InputError, match="prove"):
        gtcep.solve("garver", prove=True)


def test_a_folder_for_results_keeps_a_file_that_nda_did_not_write(tmp_path):
    (history := tmp_path / "history.csv").write_text(inflows := "month,inflow\n1,52\n2,61\n")
    nda.write_sof(air_conditioners(), problem := tmp_path / "problem.sof.json")
    status = main(["solve", str(problem), "--out", str(tmp_path)])
    assert history.read_text() == inflows
    assert status == 2 or (tmp_path / "summary.json").exists()

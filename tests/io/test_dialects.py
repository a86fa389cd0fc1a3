"""SMPS as other solvers write it. Buy at 1, run short at 3, demand 2 or 4: the optimum is 4."""

import mip
import pytest

import nda
from nda.models.textbook import air_conditioners

CORE = (
    "NAME t\nROWS\n N cost\n L cap\n G need\nCOLUMNS\n buy cost 1 cap 1\n buy need 1\n"
    " short cost 3 need 1\nRHS\n RHS cap 9 need 2\nENDATA\n"
)
TIME = "TIME t\nPERIODS\n buy cap T1\n short need T2\nENDATA\n"
TREE = "STOCH t\nSCENARIOS DISCRETE\n SC a ROOT 0.5 T2\n RHS need 2\n SC b ROOT 0.5 T2\n RHS need 4\nENDATA\n"
INDEP = "STOCH t\nINDEP DISCRETE\n RHS need 2 T2 0.5\n RHS need 4 T2 0.5\nENDATA\n"
BASE = {"t.cor": CORE, "t.tim": TIME, "t.sto": TREE}


def changed(*pairs, stoch=TREE):
    files = BASE | {"t.sto": stoch}
    for old, new in pairs:
        files = {name: text.replace(old, new) for name, text in files.items()}
    return files


def solved(folder, files, entry="t.sto"):
    for name, text in files.items():
        (folder / name).write_text(text)
    return nda.solve(nda.read(folder / entry)).objective


READ = {
    "another problem's core in the folder": (
        {"t.mps": CORE, "t.tim": TIME, "t.sto": TREE, "a.cor": CORE.replace("cost 1", "cost 2")},
        "t.sto",
    ),
    "a set B beside a column b": (changed((" RHS ", " B "), ("short", "b"), stoch=INDEP), "t.sto"),
    "1e30 for no limit": (changed(("cap 9", "cap 1e30")), "t.sto"),
    "a scenario's bound as a sixth field": (changed(("0.5 T2", "0.5 T2 0.0")), "t.sto"),
    "an empty list file": (BASE | {"t.smps": ""}, "t.smps"),
    "an infinite range": (
        changed(("need 2\nENDATA", "need 2\nRANGES\n R cap 1e30\nENDATA")),
        "t.sto",
    ),
    "other suffixes": ({"t.core": CORE, "t.time.txt": TIME, "t.sce": TREE}, "t.core"),
    "other headers": (
        changed(("PERIODS", "\tPERIOD\tLP"), ("SCENARIOS DISCRETE", "SCENARIO"), ("STOCH t\n", "")),
        "t.sto",
    ),
    "a count of scenarios": (changed(("DISCRETE", "2")), "t.sto"),
    "tabs": (changed((" ", "\t")), "t.sto"),
    "a first period without rows": (
        changed(("buy cap T1", "buy cost T1"), ("short need T2", "short cap T2")),
        "t.sto",
    ),
    "a last period without rows": (
        changed(("RHS\n", " idle cost 1\nRHS\n"), ("need T2\n", "need T2\n idle cost T3\n")),
        "t.sto",
    ),
    "an extensive form beside the core": (BASE | {"t.mps": "NAME x\nENDATA\n"}, "t.sto"),
    "no ENDATA, but probabilities that sum to 1": (
        BASE | {"t.sto": TREE.replace("ENDATA\n", "")},
        "t.sto",
    ),
}


@pytest.mark.parametrize("name", READ)
def test_is_read(name, tmp_path):
    assert solved(tmp_path, *READ[name]) == pytest.approx(4)


def test_a_misspelt_column_is_not_the_right_hand_side(tmp_path):
    files = changed((" RHS cap", " cap"), (" RHS need", " shrot need"), stoch=INDEP)
    with pytest.raises(nda.InputError, match="shrot"):
        solved(tmp_path, files)


def test_a_core_in_lp_format_is_refused_by_that_name(tmp_path):
    core = "\\ t\nMinimize\n cost: buy + 3 short\nSubject To\n need: buy + short >= 2\nEnd\n"
    with pytest.raises(nda.InputError, match=r"t.lp, line 1: this file is in LP format"):
        solved(tmp_path, {"t.lp": core, "t.tim": TIME, "t.sto": TREE})


def test_a_scenario_cut_off_after_its_first_line_is_refused(tmp_path):
    with pytest.raises(nda.InputError, match="cut off"):
        solved(tmp_path, BASE | {"t.sto": TREE.replace(" RHS need 4\nENDATA\n", "")})


def test_no_limit_in_one_outcome_lifts_the_row_there_only(tmp_path):
    stoch = TREE.replace("need 4", "need -1e30")
    assert solved(tmp_path, BASE | {"t.sto": stoch}) == pytest.approx(2)
    with pytest.raises(nda.InputError, match="line 6: the row 'need' cannot hold with 1e30"):
        solved(tmp_path, BASE | {"t.sto": TREE.replace("need 4", "need 1e30")})


WARNED = {
    "foresee": changed(("T2 0.5", "T1 0.5"), stoch=INDEP),
    "as binary": changed(
        (" buy cost", " M 'MARKER' 'INTORG'\n buy cost"),
        (" short cost", " M 'MARKER' 'INTEND'\n short cost"),
    ),
}


@pytest.mark.parametrize("name", WARNED)
def test_an_ambiguity_is_warned_of(name, tmp_path, warned):
    solved(tmp_path, WARNED[name])
    assert name in " ".join(warned())


def test_cbc_reads_our_mps(tmp_path):
    nda.write_mps(air_conditioners(), tmp_path / "air.mps")
    model = mip.Model(solver_name="CBC")
    model.read(str(tmp_path / "air.mps"))
    model.optimize()
    assert model.objective_value == pytest.approx(62_500)

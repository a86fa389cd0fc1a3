"""Faults met in a planning study."""

from tests.faults.commands import THERMAL, small_case, succeed


def test_check_warns_of_a_retirement_inside_a_period(tmp_path):
    """The plant runs four years past its closure. A price whose year begins no period does get a warning."""
    case = small_case(
        tmp_path / "case",
        thermal=THERMAL
        + "Coal,A,0,200,20,200,200,200,1,0,0,2031\nGas,A,0,200,60,200,200,200,1,0,0,\n",
        demand="year,energy_gwh\n2030,876\n2035,876\n",
    )
    assert "retirement_year" in succeed("check", case)

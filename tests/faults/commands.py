"""Running the command on a small case, for the tests of faults."""

import subprocess
import sys

THERMAL = "name,bus,min_mw,max_mw,variable_cost,ramp_up_mw,ramp_down_mw,startup_mw,"
THERMAL += "existing,max_new,investment_per_kw,retirement_year\n"

RENEWABLES = "name,bus,profile,max_mw,existing,max_new,investment_per_kw\n"


def nda(*arguments):
    command = [sys.executable, "-m", "nda", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


def succeed(*arguments):
    run = nda(*arguments)
    assert run.returncode == 0, run.stderr
    return run.stdout + run.stderr


def small_case(folder, reserve=0.0, **tables):
    folder.mkdir()
    (folder / "case.toml").write_text(
        f"discount_rate = 0.08\nreserve_fraction = {reserve}\nvalue_of_lost_load = 5000.0\n"
        "base_mva = 100.0\n"
        'max_angle_degrees = 90.0\nreference_bus = "A"\nreserve_shortfall_cost = 1000.0\n'
    )
    defaults = {
        "buses": "bus,load_share\nA,1\nB,0\n",
        "lines": "name,from_bus,to_bus,reactance_pu,max_mw,existing,max_new,investment_musd\n"
        "AB,A,B,0.1,1000,1,0,0\n",
        "thermal": THERMAL + "Gas,A,0,200,60,200,200,200,1,0,0,\n",
        "renewables": RENEWABLES,
        "demand": "year,energy_gwh\n2030,876\n",
        "scenarios": "scenario,probability\nbase,1\n",
        "days": "day,days_per_year\nd,365\n",
        "profiles": "scenario,day,period,hours,load,wind\nbase,d,1,24,1,1\n",
    }
    for name, text in (defaults | tables).items():
        (folder / f"{name}.csv").write_text(text)
    return folder

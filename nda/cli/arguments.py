"""The command's arguments."""

import argparse
from typing import Any

from nda import __version__

SOLVERS = "highs", "cbc", "gurobi"
STRUCTURES = "shared", "adaptive", "foresight"


def build_parser() -> argparse.ArgumentParser:
    """The parser of `nda` and all its commands."""
    parser = argparse.ArgumentParser(
        prog="nda",
        description="Nested decomposition of multistage stochastic programs, and power-system planning.",
        epilog="Exit status: 0 with a result, 2 for bad input, 130 after Ctrl-C, 1 otherwise.",
    )
    parser.add_argument("--version", action="version", version=f"nda {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, example: str) -> Any:
        described = purpose[0].upper() + purpose[1:] + "."
        return commands.add_parser(
            name, help=purpose, description=described, epilog=f"Example: nda {example}"
        ).add_argument

    add = command(
        "solve",
        "plan a case, or solve an SMPS, StochOptFormat or MSPFormat problem",
        "solve ieee6 --workers 2 --gap 0.01 --out results. With no gap or limit, a case runs until "
        "more work stops paying.",
    )
    add(
        "input",
        metavar="INPUT",
        help="a bundled case, a case folder or workbook, a problem's file or folder, "
        "an LP or MPS model, or a PyPSA network (.nc)",
    )
    add(
        "--method",
        default="auto",
        choices=("auto", "priced", "nested", "master", "barrier", "extensive"),
        help="auto is priced for a case, and otherwise chooses as nda.solve does",
    )
    add(
        "--cuts",
        default="auto",
        metavar="PATTERN",
        help="auto, or B, SB, I, L, C, D, R and N joined as in 3SB+I; for nested and master",
    )
    _add_run_options(add, 1e-4)
    add(
        "--prove",
        action="store_true",
        help="prove both bounds of a problem whose paths are sampled",
    )
    add(
        "--replications",
        type=int,
        metavar="N",
        help="if a problem's outcomes are sampled, solve N more samples for an interval on the "
        "optimum; together they get the time limit once more",
    )
    add("--max-iterations", type=int, metavar="N", help="stop after so many iterations")
    add("--seed", type=int, default=0, metavar="N", help="for sampling (default: 0)")
    add(
        "--precision",
        type=float,
        metavar="STEP",
        help="restrict a file's continuous states to multiples of STEP, so that exact cuts apply",
    )
    add("--checkpoint", metavar="FILE", help="save here as the run goes, and resume if it exists")

    add = command(
        "evaluate",
        "cost a given plan, and name any rule that it breaks",
        "evaluate mycase results/plan.csv",
    )
    add("input", metavar="CASE", help="a bundled case, a case folder or a workbook")
    add("plan", metavar="PLAN", help="a table with the columns year, asset and new_units")
    add("--scenarios", metavar="CASE", help="take scenarios, days and profiles from this case")
    _add_run_options(add, 1e-3)

    add = command(
        "study",
        "run the three studies of Vergara, Gil and Hinojosa (2024) on a case, and write them as a page",
        "study ieee6-tiny --out study",
    )
    add("input", metavar="CASE", help="a bundled case, a case folder or a workbook")
    add(
        "--out",
        default="study",
        metavar="FOLDER",
        help="where runs are kept, and resumed from (default: study)",
    )
    add("--gap", type=float, default=1.5e-4, help="the relative gap to prove (default: 1.5e-4)")
    add(
        "--time-limit",
        type=float,
        default=100,
        metavar="SECONDS",
        help="for each of the eight runs (default: 100)",
    )
    add("--solver", choices=SOLVERS, default="highs", help="default: highs")
    add("--workers", type=int, default=1, metavar="N", help="local worker processes (default: 1)")

    add = command(
        "simulate",
        "follow a saved policy along sampled paths, and write a table",
        "simulate results --paths 100 --duals --out paths.csv",
    )
    add("input", metavar="RESULT", help="the folder that nda solve --out wrote, or a saved result")
    add("--paths", type=int, default=100, metavar="N", help="how many (default: 100)")
    add("--problem", metavar="FILE", help="take the data from this problem, of the same shape")
    add(
        "--history",
        metavar="FILE",
        help="replay this table, with a column for each series; dates, if it has them, order its rows",
    )
    add(
        "--carry",
        action="store_true",
        help="start each horizon of the history where the last ended",
    )
    add(
        "--foresight",
        action="store_true",
        help="also give the history's cost with perfect foresight",
    )
    add("--duals", action="store_true", help="add the rows' duals and the states' marginal values")
    add("--only", nargs="+", metavar="NAME", help="write only these columns and rows")
    add("--seed", type=int, default=0, metavar="N", help="for sampling (default: 0)")
    add("--solver", choices=SOLVERS, help="default: the one that trained the policy")
    add("--workers", type=int, default=1, metavar="N", help="local worker processes (default: 1)")
    add("--out", metavar="PATH", help="a .csv file, or a folder for it (default: standard output)")

    command("cases", "list the bundled cases", "cases")

    add = command("init", "write a case to edit", "init mycase --matpower case24.m")
    add("folder", metavar="DIR", help="where to write it; nothing is overwritten")
    add("--matpower", metavar="FILE", help="start from this MATPOWER network")

    add = command("check", "list all faults of a case, and what is probably wrong", "check mycase")
    add("input", metavar="CASE", help="a bundled case, a case folder or a workbook")

    add = command(
        "days",
        "turn hourly data into a case's representative days and scenarios",
        "days mycase --load load.csv --wind wind.csv --solar pv.csv",
    )
    add(
        "folder",
        metavar="CASE",
        help="a case folder; the tables that change are kept as .bak files",
    )
    add(
        "files",
        metavar="FILE",
        nargs="*",
        help="a table with a time and one column per series, such as load, wind and solar",
    )
    for series in ("load", "wind", "solar"):
        add(
            f"--{series}",
            metavar="FILE",
            help=f"a table with a time, and {series} or its parts by region or plant",
        )
        add(f"--{series}-columns", nargs="+", metavar="NAME", help="add up these columns of it")
        if series != "load":
            add(
                f"--{series}-capacity",
                type=float,
                metavar="SIZE",
                help="of its plants, in its own unit (default: their peaks)",
            )
    add(
        "--capacity",
        nargs="+",
        type=_sized,
        default=[],
        metavar="NAME=SIZE",
        help="the same, for any series",
    )
    add(
        "--timezone",
        metavar="ZONE",
        help="the clock of files that name none, as Europe/Berlin or UTC-08:00",
    )
    add("--date-order", choices=("dmy", "mdy"), help="for dates such as 01/02/2030")
    add(
        "--align-years",
        action="store_true",
        help="match other weather years to the load by month and day",
    )
    add(
        "--keep-spikes",
        action="store_true",
        help="do not interpolate lone values far above all others",
    )
    add(
        "--keep",
        choices=("peak", "energy"),
        help="of the case's demand (default: peak for a MATPOWER network, else energy)",
    )
    add(
        "--days",
        type=int,
        default=4,
        metavar="N",
        help="how many, the peak day included (default: 4)",
    )
    add(
        "--scenarios",
        type=int,
        metavar="N",
        help="split days by renewable output into N scenarios (default: one per year of data)",
    )
    return parser


def _add_run_options(add: Any, gap: float) -> None:
    add("--solver", default="highs", choices=SOLVERS, help="default: highs")
    add(
        "--gap",
        type=_fraction,
        metavar="G",
        help=f"stop at this proven relative gap; 0.01 or 1%% (default: {gap:g})",
    )
    add(
        "--time-limit",
        type=float,
        metavar="S",
        help="stop after so many seconds, with the best plan so far",
    )
    add("--workers", type=int, default=1, metavar="N", help="local worker processes (default: 1)")
    add("--scheduler", metavar="ADDRESS", help="use the workers of this Dask scheduler")
    add(
        "--hourly",
        action="store_true",
        help="check a case's plan on every hour of the year; solve then mends it too",
    )
    add("--structure", choices=STRUCTURES, help="what a case's planner knows (default: shared)")
    add(
        "--out",
        metavar="DIR",
        help="write tables, a summary, and a case's report or a problem's policy",
    )
    add("--json", action="store_true", help="print the result as one JSON object")


def _fraction(text: str) -> float:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected a number such as 0.01 or 1%, not {text!r}"
        ) from None


def _sized(text: str) -> tuple[str, float]:
    name, _, size = text.rpartition("=")
    try:
        return name, float(size)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NAME=SIZE, not {text!r}") from None

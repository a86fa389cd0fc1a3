"""A result as files."""

import json
import math
import os
from pathlib import Path
from typing import Any

from nda import InputError, Iteration, Result, SplitResult, Summary
from nda._support.text import make_folder, write_files
from nda.errors import as_path, check_type
from nda.io.tables import csv_text
from nda.models.gtcep import PlanResult
from nda.models.gtcep.inputs.matpower.importing import standing_assumptions
from nda.models.gtcep.plan import Plan
from nda.models.gtcep.year import check as year_check
from nda.report.answers import answers
from nda.report.page import render_report

_FIGURES = "objective", "lower_bound", "upper_bound", "gap", "iterations", "seconds"
RESULT_FILE = "result.nda"
_PLAN_FILES = "plan.csv", "decisions.csv", "columns.csv"


def summary(result: Summary) -> dict[str, Any]:
    """The headline figures as JSON values; one that is missing or infinite is None."""
    figures = {"status": str(result.status)} | {
        name: _finite(getattr(result, name)) for name in _FIGURES
    }
    figures["message"] = result.message
    if isinstance(result, Result):
        figures["statistical"] = result.estimate is not None
        if result.estimate is not None:
            figures["estimate"] = {name: _finite(v) for name, v in vars(result.estimate).items()}
        if result.gap_estimate is not None:
            figures["gap_estimate"] = {
                name: _finite(v) for name, v in vars(result.gap_estimate).items()
            }
        if result.sample_bound is not None:
            figures["sample_bound_estimate"] = _finite(result.sample_bound)
        if result.precision is not None:
            figures["precision"] = result.precision
    if isinstance(result, PlanResult):
        figures |= {"case": result.case.name, "structure": result.structure, "costs": result.costs}
        figures["evaluated"] = result.evaluated
        if result.costs:
            figures |= {"plan": result.plan, "years": result.table("years")}
            figures |= {"hourly": list(result.hourly)} if result.hourly else {}
            figures |= {
                "answers": answers(result),
                "assumptions": standing_assumptions(result.case),
            }
    return figures


def _finite(value: Any) -> Any:
    return value if value is not None and math.isfinite(value) else None


def write_results(result: Summary, folder: str | os.PathLike[str]) -> list[Path]:
    """Write the summary, the history, and the plan with its report or the decisions and policy.

    A result without a plan never replaces one that had a plan. Returns the files written.
    """
    check_type("result", result, Summary, "the result of a run")
    folder = as_path("folder", folder)
    make_folder(folder := Path(folder))
    texts = {
        "summary.json": json.dumps(summary(result), indent=2, ensure_ascii=False) + "\n",
        "history.csv": csv_text(
            list(Iteration.__annotations__),
            (
                {k: _finite(v) if isinstance(v, float) else v for k, v in vars(line).items()}
                | {"path_costs": ";".join(map(repr, line.path_costs))}
                for line in result.history
            ),
        ),
    }
    if isinstance(result, PlanResult) and result.costs:
        for name, columns in Plan.COLUMNS.items():
            branch = [] if result.structure == "shared" else ["branch"]
            texts[f"{name}.csv"] = csv_text([*columns, *branch], result.table(name))
        if result.hourly or (folder / "hourly_check.csv").exists():  # which is another plan's
            texts["hourly_check.csv"] = csv_text(year_check.COLUMNS, result.hourly)
        texts["report.html"] = render_report(result)
    elif isinstance(result, Result) and result.decisions:
        texts["decisions.csv"] = csv_text(
            ("stage", "outcome", "column", "value"), _first_stage(result)
        )
        texts["report.html"] = render_report(result)
    elif isinstance(result, SplitResult) and result.x is not None:
        for file, names, values in (
            ("columns", result.column_names, result.x),
            ("duals", result.row_names, result.duals),
        ):
            if values is not None:
                pairs = zip(names or range(len(values)), values.tolist())
                texts[f"{file}.csv"] = csv_text(
                    ("name", "value"), ({"name": n, "value": v} for n, v in pairs)
                )
    elif any((folder / name).exists() for name in _PLAN_FILES):
        raise InputError(f"{folder}: this run has no plan, so the earlier results there are kept")
    saved = [folder / RESULT_FILE] if isinstance(result, Result) else []
    if isinstance(result, Result):
        result.save(saved[0])
    write_files({folder / name: text for name, text in texts.items()})
    return [folder / name for name in texts] + saved


def _first_stage(result: Result) -> list[dict[str, Any]]:
    name, decisions = next(iter(result.decisions.items()))
    columns = decisions.column_names or range(decisions.x.shape[1])
    return [
        {"stage": name, "outcome": k, "column": column, "value": value}
        for k, x in enumerate(decisions.x.tolist())
        for column, value in zip(columns, x)
    ]

"""A result as files."""

import hashlib
import json
import math
import os
from collections.abc import Iterable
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
_SUMMARY, _COMMON_FILES = "summary.json", ("history.csv", "report.html", RESULT_FILE)
_CASE_FILES = "hourly_check.csv", *(f"{name}.csv" for name in Plan.COLUMNS)
_PROBLEM_FILES = "decisions.csv", "columns.csv", "duals.csv"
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

    An earlier run's files go. A file that nda did not write, or that has been changed since, is never
    replaced, and nor is a plan by a result without one. Returns the files written.
    """
    check_type("result", result, Summary, "the result of a run")
    folder = as_path("folder", folder)
    make_folder(folder)
    earlier = _written_earlier(folder)
    texts = {
        "history.csv": csv_text(
            list(Iteration.__annotations__),
            (
                {k: _finite(v) if isinstance(v, float) else v for k, v in vars(line).items()}
                | {"path_costs": ";".join(map(repr, line.path_costs))}
                for line in result.history
            ),
        )
    }
    if isinstance(result, PlanResult) and result.costs:
        for name, columns in Plan.COLUMNS.items():
            branch = [] if result.structure == "shared" else ["branch"]
            texts[f"{name}.csv"] = csv_text([*columns, *branch], result.table(name))
        if result.hourly:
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
    elif earlier.intersection(_PLAN_FILES):
        raise InputError(f"{folder}: this run has no plan, so the earlier results there are kept")
    saved = [RESULT_FILE] if isinstance(result, Result | PlanResult) else []
    _refuse_to_replace(folder, {_SUMMARY, *texts, *saved} - earlier)
    for name in saved:
        result.save(folder / name)  # type: ignore[attr-defined]
    write_files({folder / name: text for name, text in texts.items()})
    figures = summary(result) | {
        "files": {name: _digest(folder / name) for name in (*texts, *saved)}
    }
    write_files({folder / _SUMMARY: json.dumps(figures, indent=2, ensure_ascii=False) + "\n"})
    for name in earlier - {_SUMMARY, *texts, *saved}:
        (folder / name).unlink(missing_ok=True)
    return [folder / name for name in (_SUMMARY, *texts, *saved)]


def check_folder(folder: Path, inputs: Iterable[Path], *, for_a_case: bool) -> None:
    """Before a run: see that its results can be written there, and would replace nobody's file."""
    make_folder(folder)
    names = {_SUMMARY, *_COMMON_FILES, *(_CASE_FILES if for_a_case else _PROBLEM_FILES)}
    for path in inputs:
        if path.name in names and path.resolve() == (folder / path.name).resolve():
            raise InputError(f"--out {folder} would replace the input {path}; name another folder")
    _refuse_to_replace(folder, names - _written_earlier(folder))


def _refuse_to_replace(folder: Path, names: set[str]) -> None:
    if taken := sorted(name for name in names if (folder / name).exists()):
        raise InputError(
            f"{folder / taken[0]}: nda did not write this file, or it has been changed since, so it "
            "is not replaced; move it, or name another folder"
        )


def _digest(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def _written_earlier(folder: Path) -> set[str]:
    """The files that the folder's summary lists, and that are as they were written."""
    names = {*_COMMON_FILES, *_CASE_FILES, *_PROBLEM_FILES}
    try:
        figures = json.loads((folder / _SUMMARY).read_bytes())
        if not figures.keys() >= {"status", *_FIGURES}:
            return set()
        if "files" not in figures:  # releases before 0.4 listed none
            names -= set(_PROBLEM_FILES if "case" in figures else _CASE_FILES) - set(_COMMON_FILES)
            return {_SUMMARY, *(name for name in names if (folder / name).exists())}
        listed = figures["files"].items()
        return {
            _SUMMARY,
            *(n for n, digest in listed if n in names and _digest(folder / n) == digest),
        }
    except (OSError, ValueError, AttributeError):
        return set()


def _first_stage(result: Result) -> list[dict[str, Any]]:
    name, decisions = next(iter(result.decisions.items()))
    columns = decisions.column_names or range(decisions.x.shape[1])
    return [
        {"stage": name, "outcome": k, "column": column, "value": value}
        for k, x in enumerate(decisions.x.tolist())
        for column, value in zip(columns, x)
    ]

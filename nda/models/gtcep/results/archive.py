"""Plan files: a plan, its operation and its case, in an archive without pickle. See docs/formats.md."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import nda
from nda._support.archive import DAMAGE, read_archive, saved_number, write_archive
from nda._support.text import write_files
from nda.core.result import plain_summary, summary_from
from nda.errors import as_path
from nda.models.gtcep.case import Case
from nda.models.gtcep.inputs import schema
from nda.models.gtcep.inputs.reading import read_case
from nda.models.gtcep.inputs.saving import case_files
from nda.models.gtcep.inputs.sheets import Source
from nda.models.gtcep.system import System
from nda.models.gtcep.years import as_expansion

FORMAT = 1
_FILES = {"case.toml", "ASSUMED.txt", *(f"{name}.csv" for name in schema.TABLES)}
R = TypeVar("R")


def write_plan(
    path: Source, case: Case, structure: str, found: nda.ExpansionResult, more: dict[str, Any]
) -> None:
    """Save a result. `more` has the fields that a `PlanResult` adds."""
    path, cuts = as_path("path", path), found._cuts
    plain = {
        "summary": plain_summary(found),
        "case": case_files(case),
        "structure": structure,
        "units": found.units,
        "operation": found.operation,
        "cuts": None if cuts is None else [[period, *own] for period, own in cuts.items()],
        "identity": found._identity,
        "more": more,
    }
    try:
        write_archive(path, {"holds": "plan", "format": FORMAT}, plain)
    except OSError as error:
        raise nda.InputError(f"{path}: cannot write it ({error.strerror})") from None


def read_plan(path: Source, build: Callable[..., R]) -> R:
    """What `build` makes of a file's result, expansion, structure and further fields."""
    if not (path := as_path("path", path)).is_file():
        raise nda.InputError(f"{path}: there is no such file")
    try:
        plain = read_archive(path, _check_header)
        for name in ("lower_bound", "upper_bound", "gap", "seconds"):
            saved_number(plain["summary"], name)
        system, structure = System(_case_from(plain["case"])), plain["structure"]
        expansion = as_expansion(system, structure, warns=False)
        cuts = plain["cuts"] and {period: (nu, pi) for period, nu, pi in plain["cuts"]}
        plan = {name: plain[name] for name in ("units", "operation")}
        found = nda.ExpansionResult(
            **summary_from(plain["summary"]), **plan, _cuts=cuts, _identity=plain["identity"]
        )
        result: Any = build(found, expansion, structure, **plain["more"])
        total = sum(result.costs.values())
        if found.units is not None and not abs(total - result.objective) <= 1e-5 * (1 + abs(total)):
            raise ValueError("its plan does not cost what it says")
        return result
    except DAMAGE as error:
        raise nda.InputError(
            f"{path}: this is not a saved plan, or it is damaged ({error})"
        ) from None


def _check_header(header: dict[str, Any]) -> None:
    if header.get("holds") != "plan":
        raise ValueError("it is a checkpoint, or a result that nda.load_result opens")
    if header["format"] > FORMAT:
        raise ValueError(f"it has format {header['format']}, which needs a newer nda")


def _case_from(files: dict[str, str]) -> Case:
    if not files.keys() <= _FILES:
        raise ValueError("it holds a file that no case has")
    with tempfile.TemporaryDirectory() as folder:
        write_files({Path(folder, name): text for name, text in files.items()})
        case, faults = read_case(folder)
    if errors := [fault for fault in faults if not fault.warning]:
        raise ValueError(f"its case is not valid: {errors[0].message}")
    return case

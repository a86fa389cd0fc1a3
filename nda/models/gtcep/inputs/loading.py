"""Loading and checking a case, from a folder, a workbook or memory."""

import os
from pathlib import Path

from nda.errors import check_type, warn
from nda.io.tables import Fault, FaultsError
from nda.models.gtcep.case import Case
from nda.models.gtcep.inputs.checks import findings
from nda.models.gtcep.inputs.reading import read_case
from nda.models.gtcep.inputs.sheets import Source, bundled_cases, holds_case


def is_case(source: Source) -> bool:
    """Whether a name or path is a case, as against a problem file."""
    return str(source) in bundled_cases() or holds_case(Path(source))


def load_case(source: Source) -> Case:
    """A bundled case by name, a case folder, or a workbook. Warnings are logged."""
    check_type("case", source, str | os.PathLike, "a bundled case's name or a path")
    case, faults = read_case(source)
    if any(not fault.warning for fault in faults):
        raise FaultsError([fault for fault in faults if not fault.warning])
    for fault in faults:
        warn(str(fault))
    return case


def check_case(source: Source | Case) -> list[Fault]:
    """All errors and warnings of a case, on disk or in memory."""
    check_type("case", source, str | os.PathLike | Case, "a Case, a name or a path")
    if not isinstance(source, Case):
        return read_case(source)[1]
    return [
        Fault(f"case.{table}[{key!r}]" if table != "case" else "case", None, column, text, warns)
        for table, key, column, text, warns in findings(source)
    ]


def require_valid(case: Case) -> None:
    """Refuse a case in memory that has errors."""
    if errors := [fault for fault in check_case(case) if not fault.warning]:
        raise FaultsError(errors)

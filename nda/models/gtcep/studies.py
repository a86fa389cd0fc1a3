"""The three studies of Vergara, Gil and Hinojosa (2024), with their plain algorithm."""

from typing import Any

import nda
from nda.models.gtcep.case import Case
from nda.models.gtcep.inputs.sheets import Source
from nda.models.gtcep.planning import checked, compile_case

SINGLE = "B", "I", "SB"
MIXED = "2SB+I", "3SB+I", "4SB+I", "5SB+I"
GAP = 1.5e-4  # the paper's


def study(
    case: Case | Source, *, gap: float = GAP, time_limit: float = 100, **options: Any
) -> nda.Comparison:
    """Run the extensive form, each single family, and each mixed pattern on a case.

    Each year is a stage with binary commitment, and each iteration adds one averaged cut to it. The
    `time_limit` is for each of the eight runs, and the options are those of `nda.compare`.
    """
    case, plain = checked(case), nda.Strategy.textbook()
    settings = {cuts: {"cuts": cuts, "strategy": plain} for cuts in (*SINGLE, *MIXED)}
    return nda.compare(
        {case.name: compile_case(case)}, settings, gap=gap, time_limit=time_limit, **options
    )

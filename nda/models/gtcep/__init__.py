"""Generation and transmission capacity expansion planning, with unit commitment.

After Vergara, Gil and Hinojosa, Energies 17, 1509 (2024). See docs/model.md.
"""

from nda.io.tables import Fault, FaultsError
from nda.models.gtcep.case import Case, Line, Profile, Renewable, Storage, Thermal
from nda.models.gtcep.evaluation import evaluate
from nda.models.gtcep.inputs.days import RepresentativeDays, representative_days
from nda.models.gtcep.inputs.loading import bundled_cases, check_case, load_case
from nda.models.gtcep.inputs.matpower import from_matpower
from nda.models.gtcep.inputs.saving import init_case, save_case
from nda.models.gtcep.planning import PlanResult, compile_case, load_plan, solve
from nda.models.gtcep.studies import study

__all__ = [
    "Case",
    "Fault",
    "FaultsError",
    "Line",
    "PlanResult",
    "Profile",
    "Renewable",
    "RepresentativeDays",
    "Storage",
    "Thermal",
    "bundled_cases",
    "check_case",
    "compile_case",
    "evaluate",
    "from_matpower",
    "init_case",
    "load_case",
    "load_plan",
    "representative_days",
    "save_case",
    "solve",
    "study",
]

"""Cases from MATPOWER networks."""

from nda.models.gtcep.inputs.matpower.importing import from_matpower

__all__ = ["from_matpower"]

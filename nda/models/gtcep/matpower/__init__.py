"""Cases from MATPOWER networks."""

from nda.models.gtcep.matpower.importing import from_matpower

__all__ = ["from_matpower"]

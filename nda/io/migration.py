"""Opening results that release 0.1 pickled, with its live graph inside."""

import os
import pickle
from typing import Any

from nda.core import decisions, progress
from nda.core.expansion.protocol import ExpansionResult
from nda.core.nested.graph import MOST_SOLVES
from nda.core.result import Result, Summary
from nda.core.simulation.policy import Policy
from nda.errors import InputError, as_path

_MOVED = {"Counters": progress.Counters, "Work": progress.Work, "ExpansionResult": ExpansionResult}
_MOVED |= {name: getattr(decisions, name) for name in ("Decisions", "Estimate")}
_OUR_MODULES = (
    "nda.core.",
    "nda.cuts.",
    "nda.models.gtcep.",
    "nda.solvers.",
    "nda.split",
    "nda.pypsa",
)
_THEIRS = {
    ("numpy", "dtype"),
    ("numpy", "ndarray"),
    ("numpy._core.multiarray", "_reconstruct"),
    ("numpy._core.multiarray", "scalar"),
    ("numpy._core.numeric", "_frombuffer"),
    ("scipy.sparse._csr", "csr_array"),
    ("scipy.sparse._arrays", "csr_array"),
    ("collections", "defaultdict"),
    ("copyreg", "_reconstructor"),
    ("_codecs", "encode"),
    *(("builtins", name) for name in ("object", "set", "frozenset", "slice", "range", "tuple")),
}
_GONE = "binarize", "graph", "model", "policy", "subproblem"


class _Old:
    """Takes the attributes of an object whose class is gone."""

    def __setstate__(self, state: Any) -> None:
        vars(self).update(state if isinstance(state, dict) else state[1])


class _Reader(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("nda.core.") and name in _MOVED:
            return _MOVED[name]
        if module.removeprefix("nda.core.") in _GONE or (module, name) == (
            "nda.cuts.pool",
            "CutPool",
        ):
            return _Old
        if (module, name) == ("nda.core.result", "Result"):
            return _OldResult
        module = module.replace(".irreversible", ".expansion")
        is_ours = module.startswith(_OUR_MODULES) and "." not in name
        if is_ours or (module.replace("numpy.core", "numpy._core"), name) in _THEIRS:
            found = super().find_class(module, name)
            is_data = isinstance(found, type) and found.__module__.startswith("nda.")
            if not is_ours or is_data or module == "nda.core.passes":
                return found
        raise pickle.UnpicklingError(f"it names {module}.{name}, which is no part of a result")


class _OldResult(_Old):
    """A `Result` of any release."""


def migrate_result(path: str | os.PathLike[str]) -> Any:
    """Open a pickled result of any release, as a result of this one.

    Only the classes that a result is made of are loaded, and any other is refused. Still, open only
    pickles that you trust. Results of release 0.1 need this function; later ones open with
    `pickle.load` too.
    """
    path = as_path("path", path)
    try:
        with open(path, "rb") as file:
            found = _Reader(file).load()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (
        pickle.UnpicklingError,
        EOFError,
        AttributeError,
        ImportError,
        IndexError,
        ValueError,
    ) as error:
        raise InputError(
            f"{path}: this is not a pickled result, or it is damaged ({error})"
        ) from None
    if isinstance(found, Summary):
        return found
    if not isinstance(found, _OldResult):
        raise InputError(f"{path}: this pickle holds a {type(found).__name__}, and not a result")
    state: Any = vars(found)
    if "format" in state:
        return Result._from_plain(state)
    old = state["_policy"]
    return Result(**state | {"_policy": old and _policy(old, state["precision"])})


def _policy(old: Any, precision: float | None) -> Policy:
    graph, sites = old.graph, list(old.graph.sites.values())[1:]
    listed = {
        site.index: (site.picks, site.probabilities)
        for site in sites
        if site.spec.node.outcomes.count > MOST_SOLVES
    }
    backend = sites[0].spec.backend
    solver = {"nda.solvers.highs": "highs", "nda.solvers.cbc": "cbc"}.get(
        backend.__module__, backend
    )
    return Policy(
        graph.given, old.state, old.fingerprint, solver, graph.risk, precision, old.gap, listed
    )

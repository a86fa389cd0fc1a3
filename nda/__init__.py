"""Nested decomposition of multistage stochastic mixed-integer programs, with proven bounds."""

import importlib
from typing import Any

from nda.api import Run, evaluate, solve, solve_extensive
from nda.bench.checking import CutFault, check_cuts
from nda.bench.comparing import Comparison, Trial, compare
from nda.core.decisions import Decisions, Distribution, Estimate, Simulation
from nda.core.expansion.protocol import Expansion, ExpansionResult, Period
from nda.core.extensive.form import extensive_form
from nda.core.nodes import Edge, Node
from nda.core.options import Sampling, Strategy
from nda.core.outcomes import Factor
from nda.core.passes import (
    Explorer,
    ForwardPass,
    FullPass,
    Move,
    SampledPass,
    Sampler,
    latin_hypercube,
    monte_carlo,
)
from nda.core.problem import Problem
from nda.core.processes.fitting import fit_par
from nda.core.processes.lattice import Lattice, fit_lattice
from nda.core.processes.par import Autoregression
from nda.core.progress import Counters, Iteration, Status
from nda.core.result import Result, Summary, load_result
from nda.core.risk import CVaR, RiskMeasure, TotalVariation, WorstCase
from nda.core.rules import BoundStall, StoppingRule
from nda.core.stage import Stage
from nda.cuts.benders import Benders
from nda.cuts.cells import CellCuts
from nda.cuts.consensus import DualDecomposition
from nda.cuts.duals import LevelBundle, Subgradient
from nda.cuts.integer import IntegerOptimality
from nda.cuts.lagrangian import Lagrangian
from nda.cuts.normalised import NormalisedLagrangian
from nda.cuts.protocol import (
    Answer,
    Cut,
    CutFamily,
    CutSelection,
    Domain,
    DualMethod,
    KinkedCut,
    Round,
    Schedule,
    Subproblem,
)
from nda.cuts.relu import ReLU
from nda.cuts.schedules import Pattern
from nda.cuts.selection import Dominance
from nda.cuts.strengthened import StrengthenedBenders
from nda.errors import InputError, MissingExtraError, NdaError, NdaWarning, SolverError
from nda.executors.processes import ProcessExecutor
from nda.executors.protocol import Executor, Worker, WorkerLost, serve
from nda.expansions import cost_expansion, solve_expansion, split_expansion
from nda.io.files import read
from nda.io.migration import migrate_result
from nda.io.mps import write_mps
from nda.io.sof.writer import write_sof
from nda.solvers import get_backend, solve_with_retries
from nda.solvers.protocol import Backend, Limits, Program, Solution, SolverModel, SolveStatus
from nda.split import Split, SplitResult, decompose
from nda.studies import Information, OptimalityGap, optimality_gap, value_of_information

__version__ = "0.3.0"
__all__ = [
    "Answer",
    "Autoregression",
    "Backend",
    "Benders",
    "BoundStall",
    "CVaR",
    "CellCuts",
    "Comparison",
    "Counters",
    "Cut",
    "CutFamily",
    "CutFault",
    "CutSelection",
    "Decisions",
    "Distribution",
    "Domain",
    "Dominance",
    "DualDecomposition",
    "DualMethod",
    "Edge",
    "Estimate",
    "Executor",
    "Expansion",
    "ExpansionResult",
    "Explorer",
    "Factor",
    "ForwardPass",
    "FullPass",
    "Information",
    "InputError",
    "IntegerOptimality",
    "Iteration",
    "KinkedCut",
    "Lagrangian",
    "Lattice",
    "LevelBundle",
    "Limits",
    "MissingExtraError",
    "Move",
    "NdaError",
    "NdaWarning",
    "Node",
    "NormalisedLagrangian",
    "OptimalityGap",
    "Pattern",
    "Period",
    "Problem",
    "ProcessExecutor",
    "Program",
    "ReLU",
    "Result",
    "RiskMeasure",
    "Round",
    "Run",
    "SampledPass",
    "Sampler",
    "Sampling",
    "Schedule",
    "Simulation",
    "Solution",
    "SolveStatus",
    "SolverError",
    "SolverModel",
    "Split",
    "SplitResult",
    "Stage",
    "Status",
    "StoppingRule",
    "Strategy",
    "StrengthenedBenders",
    "Subgradient",
    "Subproblem",
    "Summary",
    "TotalVariation",
    "Trial",
    "Worker",
    "WorkerLost",
    "WorstCase",
    "check_cuts",
    "compare",
    "cost_expansion",
    "decompose",
    "evaluate",
    "extensive_form",
    "fit_lattice",
    "fit_par",
    "get_backend",
    "latin_hypercube",
    "load_result",
    "migrate_result",
    "monte_carlo",
    "optimality_gap",
    "read",
    "serve",
    "solve",
    "solve_expansion",
    "solve_extensive",
    "solve_with_retries",
    "split_expansion",
    "value_of_information",
    "write_mps",
    "write_sof",
]


def __getattr__(name: str) -> Any:
    """Import `nda.models`, `nda.report` or `nda.pypsa` when it is first used."""
    if name not in ("models", "report", "pypsa"):
        raise AttributeError(f"module 'nda' has no attribute {name!r}")
    return importlib.import_module(f"nda.{name}")

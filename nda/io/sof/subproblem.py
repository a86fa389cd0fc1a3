"""A MathOptFormat model as a stage, with its random variables substituted."""

import math
from collections import defaultdict

import numpy as np
import scipy.sparse as sp

from nda.core.outcomes import Factor
from nda.core.stage import Stage
from nda.errors import InputError
from nda.io.document import Value
from nda.solvers.protocol import Array

Affine = tuple[dict[int, float], float]
_VECTOR_SETS = {"Nonnegatives": (0, math.inf), "Nonpositives": (-math.inf, 0), "Zeros": (0, 0)}
_VECTOR_SETS["Reals"] = -math.inf, math.inf


class Subproblem:
    """A subproblem. Its random variables leave the columns and move the right-hand side."""

    def __init__(self, source: Value, states: list[str]) -> None:
        model = source.get("subproblem")
        names = [variable.get("name").text() for variable in model.get("variables")]
        self._index = {name: k for k, name in enumerate(names)}
        if len(self._index) < len(names):
            raise model.get("variables").fault("two variables have the same name")
        self.random = [variable.text() for variable in source.get("random_variables", [])]
        random = [self._column(variable) for variable in source.get("random_variables", [])]
        given = source.get("state_variables")
        if sorted(name for name, _ in given.items()) != sorted(states):
            raise given.fault(f"the state variables must be the root's: {', '.join(states)}")
        ends = {
            end: [self._column(given.get(state).get(end)) for state in states]
            for end in ("in", "out")
        }
        if len(set(random)) < len(random) or set(random) & {*ends["in"], *ends["out"]}:
            raise source.fault("a random variable is listed twice, or is a state variable")

        objective = model.get("objective")
        self.sense = objective.get("sense").text()
        if self.sense not in ("min", "max", "feasibility"):
            raise objective.get("sense").fault("expected 'min', 'max' or 'feasibility'")
        costs: dict[int, float] = {}
        offset = 0.0
        if self.sense != "feasibility":
            costs, offset = self._scalar(objective.get("function"))
        self._lb, self._ub = np.full(len(names), -np.inf), np.full(len(names), np.inf)
        self._integer = np.zeros(len(names), bool)
        self._rows: list[tuple[dict[int, float], str, float, str]] = []
        self._copies, self._random = set(ends["in"]), set(random)
        self.overridden: list[Value] = []  # bounds that fix what comes in, and are left out
        for constraint in model.get("constraints"):
            self._add(constraint)

        terms, sense, b, labels = zip(*self._rows) if self._rows else ((), (), (), ())
        A = sp.csr_array(
            (
                [value for row in terms for value in row.values()],
                [column for row in terms for column in row],
                np.cumsum([0, *map(len, terms)]),
            ),
            shape=(len(b), len(names)),
            dtype=float,
        )
        c = np.zeros(len(names))
        c[list(costs)] = list(costs.values())
        own = np.delete(np.arange(len(names)), random)
        self._on_rows, self._on_cost = A[:, random], c[random]
        try:
            self.stage = Stage(
                c[own],
                A[:, own],
                b,
                list(sense),
                lb=self._lb[own],
                ub=self._ub[own],
                integrality=self._integer[own],
                state_in=np.searchsorted(own, ends["in"]),
                state_out=np.searchsorted(own, ends["out"]),
                offset=offset,
                column_names=[names[k] for k in own],
                row_names=labels if len(set(labels)) == len(labels) else None,
            )
        except InputError as error:
            raise source.fault(str(error)) from None

    def factor(self, probabilities: Array, values: Array) -> Factor:
        """The factor for some realisations, given by outcome and random variable."""
        rows = np.flatnonzero(np.diff(self._on_rows.indptr))
        b = self.stage.b[rows, None] - self._on_rows[rows] @ values.T
        offset = self.stage.offset + values @ self._on_cost if self._on_cost.any() else None
        return Factor(probabilities, b=dict(zip(rows.tolist(), b)), offset=offset)

    def _column(self, name: Value) -> int:
        if name.text() not in self._index:
            raise name.fault(f"there is no variable {name.text()[:40]!r}")
        return self._index[name.text()]

    def _scalar(self, function: Value) -> Affine:
        kind = _kind(function)
        if kind in ("Variable", "SingleVariable"):
            return {
                self._column(function.get("name" if kind == "Variable" else "variable")): 1.0
            }, 0.0
        empty = kind == "ScalarQuadraticFunction" and not list(function.get("quadratic_terms"))
        if kind != "ScalarAffineFunction" and not empty:
            raise _out_of_scope(function, kind)
        terms: dict[int, float] = defaultdict(float)
        for term in function.get("affine_terms" if empty else "terms"):
            terms[self._column(term.get("variable"))] += term.get("coefficient").number()
        return terms, function.get("constant").number()

    def _vector(self, function: Value) -> list[Affine]:
        if (kind := _kind(function)) == "VectorOfVariables":
            return [({self._column(name): 1.0}, 0.0) for name in function.get("variables")]
        if kind != "VectorAffineFunction":
            raise _out_of_scope(function, kind)
        rows: list[Affine] = [(defaultdict(float), k.number()) for k in function.get("constants")]
        for term in function.get("terms"):
            row, scalar = term.get("output_index").number(), term.get("scalar_term")
            if row not in range(1, len(rows) + 1):
                raise term.fault(f"output_index must be between 1 and {len(rows)}")
            column = self._column(scalar.get("variable"))
            rows[int(row) - 1][0][column] += scalar.get("coefficient").number()
        return rows

    def _add(self, constraint: Value) -> None:
        function, domain = constraint.get("function"), constraint.get("set")
        kind, label = _kind(domain), constraint.get("name", "").text() or f"#{len(self._rows)}"
        if kind in _VECTOR_SETS:
            for k, row in enumerate(self._vector(function)):
                self._limit(row, *_VECTOR_SETS[kind], f"{label}[{k}]")
            return
        if kind == "HyperRectangle":
            rows = self._vector(function)
            ends = [[v.number(infinite=True) for v in domain.get(e)] for e in ("lower", "upper")]
            if {*map(len, ends)} != {len(rows)}:
                raise domain.fault(f"expected {len(rows)} lower and upper limits")
            for k, (row, low, high) in enumerate(zip(rows, *ends)):
                if low > high or low == math.inf or high == -math.inf:
                    raise domain.fault("the set is empty")
                self._limit(row, low, high, f"{label}[{k}]")
            return
        if kind not in ("LessThan", "GreaterThan", "EqualTo", "Interval", "ZeroOne", "Integer"):
            raise _out_of_scope(domain, kind)
        row = self._scalar(function)
        low, high = (0.0, 1.0) if kind == "ZeroOne" else (-math.inf, math.inf)
        if kind in ("ZeroOne", "Integer"):
            if list(row[0].values()) != [1.0] or row[1] or row[0].keys() & self._random:
                raise constraint.fault(f"{kind} applies to a single decision variable only")
            self._integer[list(row[0])] = True
        if kind == "EqualTo":
            low = high = domain.get("value").number()
        if kind in ("GreaterThan", "Interval"):
            low = domain.get("lower").number(infinite=True)
        if kind in ("LessThan", "Interval"):
            high = domain.get("upper").number(infinite=True)
        if low > high or low == math.inf or high == -math.inf:
            raise domain.fault("the set is empty")
        bound = "Variable" in _kind(function)
        # SDDP.jl passes states and outcomes by fixing these variables, and saves the last values.
        if bound and kind == "EqualTo" and row[0].keys() & (self._copies | self._random):
            self.overridden.append(constraint)
        else:
            self._limit(row, low, high, label, bound)

    def _limit(self, row: Affine, low: float, high: float, label: str, bound: bool = False) -> None:
        terms, constant = row
        # Other bounds on an incoming state or a random variable restrict it, so they are rows.
        if bound and not terms.keys() & (self._copies | self._random):
            [column] = terms
            self._lb[column], self._ub[column] = (
                max(self._lb[column], low),
                min(self._ub[column], high),
            )
            return
        sides = [("==", low)] if low == high else [(">=", low), ("<=", high)]
        sides = [(sense, limit) for sense, limit in sides if math.isfinite(limit)]
        for sense, limit in sides:
            name = f"{label} {sense}" if len(sides) > 1 else label
            self._rows.append((terms, sense, limit - constant, name))


def _kind(value: Value) -> str:
    """An object's type; MathOptFormat before 0.5 calls it the head."""
    old = isinstance(value.raw, dict) and "head" in value.raw
    return value.get("head" if old else "type").text()


def _out_of_scope(value: Value, kind: str) -> InputError:
    what = "quadratic terms" if "Quadratic" in kind else "functions and sets that are not linear"
    return value.fault(f"{what} ({kind[:40]}) are outside nda's scope")

"""A third back end, on scipy.optimize. It starts cold every time, so it is simple and slow."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

import nda
from nda.models.textbook import air_conditioners

STATUS = dict(enumerate(map(nda.SolveStatus, ["optimal", "limit", "infeasible", "unbounded"])))


class ScipyModel:
    def __init__(self, program: nda.Program):
        self.c, self.b, self.sense = program.c.copy(), program.b.copy(), program.sense
        self.bounds = np.column_stack([program.lb, program.ub])
        self.A, self.integer = program.A, program.integer

    def set_costs(self, columns, values):
        self.c[columns] = values

    def set_bounds(self, columns, lb, ub):
        self.bounds[columns] = np.column_stack([lb, ub])

    def set_rhs(self, rows, values):
        self.b[rows] = values

    def set_coefficients(self, rows, columns, values):
        A = self.A.tolil()
        A[rows, columns] = values
        self.A = A.tocsr()

    def add_rows(self, A, b):
        self.A = sp.csr_array(sp.vstack([self.A, A]))
        self.b, self.sense = np.append(self.b, b), np.append(self.sense, np.ones(len(b)))

    def delete_rows(self, rows):
        keep = np.delete(np.arange(len(self.b)), rows)
        self.A, self.b, self.sense = self.A[keep], self.b[keep], self.sense[keep]

    def solve(self, limits, *, relax=False, start=None, attempt=0):
        mip = self.integer.any() and not relax
        equal, flip = self.sense == 0, np.where(self.sense > 0, -1.0, 1.0)
        A, b = sp.csr_array(sp.diags(flip) @ self.A) if len(flip) else self.A, flip * self.b
        found = linprog(
            self.c,
            *(A[~equal], b[~equal], A[equal], b[equal], self.bounds),
            integrality=self.integer if mip else None,
            options={"presolve": attempt < 2, "time_limit": limits.seconds_left}
            | ({"mip_rel_gap": limits.gap} if mip else {}),
        )
        status = STATUS.get(found.status, nda.SolveStatus.FAILED)
        if "unbounded" in found.message.lower():
            status = nda.SolveStatus.UNBOUNDED
        if found.x is None:
            return nda.Solution(status)
        if mip:
            return nda.Solution(status, found.fun, found.get("mip_dual_bound", -np.inf), found.x)
        duals = np.zeros(len(b))
        duals[equal], duals[~equal] = found.eqlin.marginals, found.ineqlin.marginals
        duals *= flip
        return nda.Solution(status, found.fun, found.fun, found.x, duals, self.c - duals @ self.A)


if __name__ == "__main__":
    print(nda.solve(air_conditioners(), solver=ScipyModel).objective)

"""The columns and rows by which a MIP knows how far a state is from a kink."""

import numpy as np
import scipy.sparse as sp

from nda.cuts.kinks import Kinks
from nda.cuts.protocol import Domain
from nda.solvers.protocol import Array, Program


def distances(states: Array, at: Array, domain: Domain) -> Program:
    """For each pair of a state's position and a value: the move up, the move down, and a binary.

    The binary lets only one move be above 0. `A` has the states' columns before these.
    """
    count, eye = len(states), sp.identity(len(states))
    above, below = (domain.ub[states] - at).clip(0), (at - domain.lb[states]).clip(0)
    picks = sp.eye_array(len(domain.lb), format="csr")[states]
    blocks = [
        [picks, -eye, eye, None],
        [None, eye, None, -sp.diags_array(above)],
        [None, None, eye, sp.diags_array(below)],
    ]
    b, sense = np.concatenate([at, 0 * at, below]), np.repeat(np.array([0, -1, -1], np.int8), count)
    ub, integer = np.concatenate([above, below, np.ones(count)]), np.arange(3 * count) >= 2 * count
    return Program(0 * ub, sp.csr_array(sp.block_array(blocks)), b, sense, 0 * ub, ub, integer)


def kinked_rows(kinks: Kinks, domain: Domain, weights: Array) -> Program:
    """All of a node's kinked cuts. `A` has the states' and the parts' columns before its own."""
    (cuts, states), size = kinks.bend.nonzero(), len(domain.lb)
    pairs, place = np.unique(
        np.column_stack([states, kinks.at[cuts, states]]), axis=0, return_inverse=True
    )
    own = distances(pairs[:, 0].astype(int), pairs[:, 1], domain)
    bends = sp.csr_array(
        (kinks.bend[cuts, states], (cuts, place.ravel())), (len(kinks), len(pairs))
    )
    on_parts = np.tile(weights, (len(kinks), 1))
    blocks = [
        [own.A[:, :size], None, own.A[:, size:]],
        [sp.csr_array(-kinks.pi), sp.csr_array(on_parts), sp.hstack([-bends, -bends, 0 * bends])],
    ]
    A = sp.csr_array(sp.block_array(blocks))
    A.eliminate_zeros()
    sense = np.append(own.sense, np.ones(len(kinks), np.int8))
    return Program(own.c, A, np.append(own.b, kinks.nu), sense, own.lb, own.ub, own.integer)


def extended(program: Program, columns: Array, more: Program) -> Program:
    """A program with more rows and columns. The first columns of `more.A` are its own `columns`."""
    shared = len(columns)
    spread = sp.csr_array((np.ones(shared), (np.arange(shared), columns)), (shared, len(program.c)))
    A = sp.block_array([[program.A, None], [more.A[:, :shared] @ spread, more.A[:, shared:]]])
    parts = {
        name: np.append(getattr(program, name), getattr(more, name))
        for name in ("c", "b", "sense", "lb", "ub", "integer")
    }
    return Program(A=sp.csr_array(A), **parts)

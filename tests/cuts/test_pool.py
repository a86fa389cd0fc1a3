import numpy as np

import nda
from nda.cuts.pool import CutPool


def pool(low=0.0, high=1.0):
    domain = nda.Domain(np.full(2, low), np.full(2, high), np.zeros(2, bool), np.zeros(2, bool))
    return CutPool(domain, np.ones(1), np.full(1, -np.inf))


def test_duplicates_and_weaker_parallel_cuts_are_dropped():
    cuts, pi = pool(), np.array([1.0, -2.0])
    assert cuts.add(5, pi)
    assert not cuts.add(5, pi)
    assert not cuts.add(5 + 1e-12, pi + 1e-12)
    assert not cuts.add(4, pi)
    assert cuts.add(4, np.array([1.0, -1.0]))
    assert cuts.add(6, pi)
    assert cuts.nu[cuts.active].tolist() == [4, 6]


def test_a_dropped_slope_lowers_the_intercept():
    cuts = pool(-10, 20)
    cuts.add(1.0, np.array([1.0, -1e-10]))
    assert cuts.pi.tolist() == [[1, 0]]
    assert cuts.nu.tolist() == [1 - 20e-10]


def test_a_small_slope_on_an_unbounded_state_stays():
    cuts = pool(0, np.inf)
    cuts.add(1.0, np.array([1.0, -1e-10]))
    assert cuts.pi.tolist() == [[1, -1e-10]]


def test_selection_keeps_the_highest_cuts_and_others_can_return():
    cuts = pool()
    for point in np.linspace(0, 1, 101):  # tangents of x squared
        cuts.add(-(point**2), np.array([2 * point, 0]))
        cuts.visit(np.array([[point, 0]]))
    cuts.select(nda.Dominance(memory=3))
    assert np.flatnonzero(cuts.active).tolist() == [98, 99, 100]
    assert cuts.add(0, np.zeros(2)) and cuts.size == 101 and cuts.active[0]

"""The iterations and solves of seeded runs. A change that needs half as many again fails here."""

import pytest

import nda
from benchmarks.support import facilities
from nda.models import gtcep
from nda.models.textbook import hydrothermal
from tests import known
from tests.support import random_lp

SLACK = 1.5
ALONE = nda.Strategy(extensive=False)
SAMPLED = {"sampling": nda.Sampling(simulations=200), "gap": 1e-3}
# The problem, the options, and the iterations and solves that it takes.
RUNS = {
    "wide": (lambda: random_lp(1, stages=2, outcomes=30, kinds="bT"), {}, 5, 4517),
    "deep": (lambda: hydrothermal(5, 6), {}, 61, 30322),
    "incomplete recourse": (lambda: random_lp(2, stages=4, complete=False), {}, 9, 154),
    "sampled": (lambda: hydrothermal(8, 10), SAMPLED, 138, 22059),
    "textbook": (lambda: hydrothermal(5, 6), {"strategy": nda.Strategy.textbook()}, 24, 72375),
    "lattice": (lambda: known.battery(12, 6), SAMPLED, 24, 3460),
    "risk": (lambda: hydrothermal(4, 6), {"risk": nda.CVaR(0.2, 0.5)}, 4, 665),
    "binary": (facilities, {"strategy": ALONE}, 12, 178),
    "binary chain": (known.generators, {"strategy": ALONE}, 38, 3558),
    "cells": (lambda: known.control(3), {"strategy": ALONE}, 10, 938),
}


def assert_effort(result, iterations, solves):
    assert result.status in ("optimal", "sampled")
    # The lower limits make sure that a gain is written down, and so kept.
    assert iterations / SLACK**2 <= result.iterations <= SLACK * iterations
    assert solves / SLACK**2 <= result.history[-1].solves <= SLACK * solves


@pytest.mark.parametrize("name", RUNS)
def test_nested(name):
    build, options, *effort = RUNS[name]
    assert_effort(nda.solve(build(), **options), *effort)


def test_planning():
    assert_effort(gtcep.solve("ieee6-mini", gap=0.02), 2, 548)

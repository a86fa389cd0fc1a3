import numpy as np
import pytest
import scipy.sparse as sp

import nda
from nda import Edge, Factor, Node, Problem, Stage
from nda.models.textbook import newsvendor
from tests.support import close

GOOD = {"c": [1, 2], "A": [[1, 1]], "b": [1], "sense": ">=", "name": "dry"}
SOURCE = Stage([1], ub=1, state_out=[0])
SINK = Stage([0, 1], [[1, 1]], [1], ">=", state_in=[0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"c": [1, np.nan]}, r"c\[1\] = nan"),
        ({"c": [[1, 2]]}, "c must be a vector"),
        ({"c": ["a", 1]}, "c must hold real numbers"),
        ({"c": [1j, 1]}, "c must hold real numbers"),
        ({"A": [[1, 1, 1]]}, "A must have 2 columns"),
        ({"A": sp.csr_matrix([[1, np.inf]])}, r"A\[0, 1\] = inf"),
        ({"A": [[1e15, 1]]}, r"A\[0, 0\]"),
        ({"b": [1, 2]}, "b must have 1 entries"),
        ({"sense": "<"}, "sense = < must be"),
        ({"sense": [">=", "<="]}, "sense must be one string or 1"),
        ({"lb": [0, 2], "ub": 1}, r"lb\[1\] = 2.0 is above ub"),
        ({"ub": np.nan}, "ub = nan"),
        ({"integrality": 2}, "integrality"),
        ({"state_in": [2]}, r"state_in\[0\] = 2 is outside"),
        ({"state_out": [-1]}, r"state_out\[0\] = -1"),
        ({"state_out": [0.5]}, "state_out must be a list of whole"),
        ({"state_in": [0, 0]}, "state_in names an index twice"),
        ({"offset": np.nan}, "offset"),
        ({"column_names": ["x", "x"]}, "column_names has 'x' twice"),
    ],
)
def test_a_bad_stage_is_named_with_its_argument(change, message):
    with pytest.raises(ValueError, match=f"stage 'dry': {message}") as caught:
        Stage(**GOOD | change)
    assert isinstance(caught.value, nda.NdaError)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Problem.chain([]), "at least one"),
        (
            lambda: Problem.chain([SOURCE, [(0.5, SINK), (0.4, SINK)]]),
            "stage 1: probabilities sum to 0.9",
        ),
        (lambda: Problem.chain([SOURCE, [(1.5, SINK), (-0.5, SINK)]]), "stage 1: .* not negative"),
        (
            lambda: Problem.chain([SOURCE, [SINK, SINK]]),
            r"stage 1: expected a Stage or a list of \(",
        ),
        (
            lambda: Problem.chain([SOURCE, SOURCE]),
            "stage 1: state_in has 0 .* state_out of stage 0 has 1",
        ),
        (lambda: Problem.chain([SINK]), "stage 0: state_in has 1 .* initial_state has 0"),
        (lambda: Problem.chain([SOURCE, SINK], discount=0), "discount must be above 0"),
        (
            lambda: Problem.tree([SOURCE, SINK, SINK], [None, 0, 0], [1, 0.5, 0.6]),
            "follows stage 0 sum to 1.1",
        ),
        (lambda: Problem.tree([SOURCE, SINK], [None, 7], 1), "names no node"),
        (lambda: Problem({0: Stage([1])}, [Edge(None, 0), Edge(0, 0)]), "cycle"),
        (lambda: Problem({0: SOURCE, 1: SINK}, [Edge(None, 0)]), "no edge leads to stage 1"),
        (
            lambda: Problem.lattice([[SOURCE], [SINK]], [[[1]], [[0.5, 0.5]]]),
            r"transitions\[1\] must have shape",
        ),
        (lambda: Problem.blocks(SOURCE, [SINK], states=[[3]]), r"stage 0: states\[0\] = 3"),
        (lambda: Node(SINK, [Factor([1], b={5: [1]})]), "keys of b"),
        (lambda: Node(SINK, [Factor([1], b={0: [1, 2]})]), r"b\[0\] must have 1 entries"),
        (lambda: Node(SINK, [Factor([1], b={0: [1]})] * 2), "same entry"),
    ],
)
def test_a_bad_graph(make, message):
    with pytest.raises(nda.InputError, match=message):
        make()


@pytest.mark.parametrize(
    "options",
    [
        *({"gap": -1}, {"gap": np.nan}, {"workers": 0}, {"workers": 1.5}, {"time_limit": -1}),
        *({"solver": "glpk"}, {"cuts": 3}, {"max_iterations": "3"}, {"seed": -1}, {"risk": 0.5}),
        *({"executor": "dask"}, {"checkpoint": 3}, {"precision": 0}, {"start": [1]}),
    ],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises(nda.InputError, match=next(iter(options))):
        nda.solve(newsvendor(), **options)


def test_trees_blocks_and_outcomes_of_different_shapes():
    other = Stage([0, 2, 5], [[1, 1, 1], [0, 1, 0]], [3, 1], [">=", "<="], state_in=[0], offset=1)
    # With x = 1: SINK costs 0, and `other` 2 + 5 + 1.
    chain = Problem.chain([SOURCE, [(0.5, SINK), (0.5, other)]])
    tree = Problem.tree([SOURCE, SINK, other], [None, 0, 0], [1, 0.5, 0.5])
    master = Stage([2, 1], ub=1, state_out=[0, 1])
    blocks = Problem.blocks(master, [SINK, other], states=[[0], [1]])
    for problem, optimum in ((chain, 5), (tree, 5), (blocks, 1 + 1 + 8)):
        assert nda.solve(problem).objective == close(optimum)
        assert nda.solve_extensive(problem).objective == close(optimum)


def test_outcomes_store_only_what_differs():
    stages = [(0.5, Stage(**GOOD | {"b": [demand]})) for demand in (1, 2)]
    [node] = Problem.chain([stages]).nodes.values()
    assert [table.tolist() for table in node.outcomes.tables] == [[[1], [2]]]


def test_a_huge_extensive_form_is_refused_unbuilt():
    noisy = Node(Stage([1]), [Factor([0.1] * 10, offset=range(10))])
    with pytest.raises(nda.InputError, match="above the limit"):
        nda.solve_extensive(Problem.chain([noisy] * 40))

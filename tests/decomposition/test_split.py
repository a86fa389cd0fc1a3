"""Any split of a model has the model's optimum, plan and duals, as SciPy finds them."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import nda
from tests.support import close, command


def random_model(seed, integers=False):
    """Sparse rows, rows of one column and long rows, around a point that meets them all."""
    rng, (rows, columns) = np.random.default_rng(seed), (22, 30)
    density = rng.choice([0.03, 0.1, 0.8], (rows, 1), p=[0.3, 0.6, 0.1])
    A = rng.integers(-4, 5, (rows, columns)) * (rng.random((rows, columns)) < density)
    point, side = rng.integers(0, 4, columns), rng.choice([-1, 0, 1], rows, p=[0.45, 0.1, 0.45])
    return nda.Stage(
        rng.uniform(-5, 5, columns),
        A,
        A @ point - side * rng.uniform(0, 3, rows),
        np.array(["<=", "==", ">="])[side + 1],
        lb=-rng.integers(0, 2, columns),
        ub=4,
        integrality=integers * (rng.random(columns) < 0.2),
        offset=7,
        maximize=bool(seed % 2),
    )


def optimum(stage):
    sign, side = -1 if stage.maximize else 1, np.where(stage.sense == ">=", -1, 1)
    A, b, equal = sp.diags_array(side * 1.0) @ stage.A, side * stage.b, stage.sense == "=="
    parts = A[~equal], b[~equal], A[equal], b[equal], np.c_[stage.lb, stage.ub]
    found = linprog(
        sign * stage.c, *parts, integrality=stage.integrality, options={"mip_rel_gap": 0}
    )
    return sign * found.fun + stage.offset


def assert_right(stage, answer, tolerance=1e-6):
    x, y, sign = answer.x, answer.duals, -1 if stage.maximize else 1
    assert answer.status == "optimal" and answer.objective == close(optimum(stage), tolerance)
    assert stage.c @ x + stage.offset == close(answer.objective)
    excess, side = stage.A @ x - stage.b, stage.program().sense
    assert np.where(side == 0, abs(excess), -side * excess).max() < 1e-5
    assert (x >= stage.lb - 1e-6).all() and (x <= stage.ub + 1e-6).all()
    if stage.integrality.any():
        assert y is None and (x[stage.integrality] % 1 == 0).all()
        return
    reduced = (stage.c - y @ stage.A).round(7)
    corner = np.where(reduced == 0, 0, np.where(sign * reduced > 0, stage.lb, stage.ub))
    assert (sign * y * side >= -1e-9).all()
    assert y @ stage.b + reduced @ corner + stage.offset == close(answer.objective, 10 * tolerance)


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.parametrize("kind", ["blocks", "stages"])
def test_random_labels(kind, seed):
    stage, rng = random_model(seed, integers=seed >= 20), np.random.default_rng([seed, 1])
    labels = rng.choice([None if kind == "blocks" else -1, 0, 1, 2, 3], len(stage.c))
    # An option of cuts makes "auto" decompose, and race where there are integers.
    assert_right(stage, nda.decompose(stage, **{kind: labels}).solve(sampling=False, gap=1e-8))


def capacity_model(hours=240, days=4, whole=False, shedding=True, seed=0):
    """Six plants and a cyclic store under a cap. Each column's day is returned too."""
    rng, one, plants = np.random.default_rng(seed), sp.identity(hours), 6
    names = [f"size[{k}]" for k in range(plants)] + [
        f"p[{k},{t}]" for k in range(plants) for t in range(hours)
    ]
    names += [f"{kind}[{t}]" for kind in ("level", "short") for t in range(hours)]
    available = sp.block_diag([rng.uniform(0, 1, (hours, 1)) for _ in range(plants)])
    change = sp.csr_array(np.roll(np.eye(hours), 1, axis=0) - np.eye(hours))
    A = sp.block_array([
        [-available, sp.identity(plants * hours), None, None],
        [None, sp.hstack([one] * plants), change, one],
        [None, sp.csr_array(np.repeat([1.0, 0.5, 0, 0, 0, 0], hours)[None]), None, None],
    ])  # fmt: skip
    counts = [plants, plants * hours, hours, hours]
    costs = [
        hours * np.linspace(1, 3, plants),
        rng.uniform(0, 1, counts[1]),
        np.zeros(hours),
        [99] * hours,
    ]
    stage = nda.Stage(
        np.concatenate(costs),
        A,
        np.concatenate([np.zeros(counts[1]), rng.uniform(5, 10, hours), [2 * hours]]),
        ["<="] * counts[1] + ["=="] * hours + ["<="],
        ub=np.repeat([np.inf, np.inf, 6, np.inf if shedding else 0], counts),
        integrality=np.repeat([whole, 0, 0, 0], counts),
        column_names=names,
        row_names=[f"limit[{k}]" for k in range(counts[1])]
        + [f"demand[{t}]" for t in range(hours)]
        + ["cap"],
    )
    return stage, [None] * plants + (np.arange(hours) * days // hours).tolist() * (plants + 2)


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("shedding", [True, False])
@pytest.mark.parametrize("off", [None, "moving_bounds", "level_set"])
@pytest.mark.sweep(4)
def test_capacities_under_a_cap(off, shedding, whole):
    stage, days = capacity_model(324, 9, whole, shedding)
    split = nda.decompose(stage, blocks=days)
    assert "9 blocks" in split.report and "24 states, of which 9 are budgets" in split.report
    answer = split.solve(
        method="nested",
        gap=1e-6,
        strategy=nda.Strategy(extensive=False, **{off: False} if off else {}),
    )
    assert_right(stage, answer, 2e-6)
    assert ("level set" in answer.counters.by_family) == (off != "level_set")
    assert (answer["size"] == answer.x[:6]).all() and answer["size[2]"] == answer.x[2]
    assert whole or (answer.dual("cap") < 0 and answer.dual("demand").shape == (324,))


@pytest.mark.parametrize(
    "options",
    [{"workers": 2}, {"solver": "cbc"}, {"cuts": "SB"}, {"strategy": nda.Strategy.textbook()}],
)
def test_duals_under_other_options(options):
    stage, days = capacity_model(80, 2)
    assert_right(
        stage, nda.decompose(stage, blocks=days).solve(method="nested", gap=1e-6, **options), 2e-6
    )


def test_duals_after_a_checkpoint(tmp_path):
    (stage, days), path = capacity_model(), tmp_path / "run.checkpoint"
    split = nda.decompose(stage, blocks=days)
    assert (
        split.solve(method="nested", max_iterations=12, checkpoint=path).status == "iteration_limit"
    )
    answer = split.solve(method="nested", gap=1e-6, checkpoint=path)
    assert_right(stage, answer, 2e-6)
    assert (pickle.loads(pickle.dumps(answer)).x == answer.x).all()


def test_a_running_total_stands_for_a_long_row():
    stage, days = capacity_model(48, 4)
    split = nda.decompose(stage, stages=[-1 if day is None else day for day in days])
    assert "5 stages" in split.report and "3 are budgets" in split.report
    assert_right(stage, split.solve(method="nested", gap=1e-8))


@pytest.mark.parametrize("whole", [True, False])
def test_blocks_are_found(whole, tmp_path):
    buy = nda.Stage([1, 1.2], ub=9, integrality=whole, state_out=[0, 1])
    A = np.c_[np.ones((9, 2)), np.eye(9) + np.eye(9, k=1)]
    use = nda.Stage([0, 0, *range(1, 10)], A, 0, ">=", state_in=[0, 1])
    demand = nda.Factor([1 / 12] * 12, b={0: np.arange(12) + 0.5})
    stage = nda.extensive_form(nda.Problem.chain([buy, nda.Node(use, [demand])]))
    split = nda.decompose(stage)
    assert len(split.problem.nodes) == 13
    assert_right(stage, split.solve(method="nested", gap=1e-8))
    nda.write_mps(stage, tmp_path / "model.mps")
    done = command("solve", tmp_path / "model.mps", "--method", "nested", "--out", tmp_path / "out")
    assert done.returncode == 0 and "12 blocks" in done.stderr and "optimal" in done.stdout
    assert len((tmp_path / "out" / "columns.csv").read_text().splitlines()) == 1 + len(stage.c)


NAMED = nda.Stage(
    [1, 2, 3], [[1, 1, 0], [1, 0, 1]], [2, 3], ">=", ub=9,
    column_names=["buy", "use[a]", "use[b]"], row_names=["need[a]", "need[b]"],
)  # fmt: skip


@pytest.mark.parametrize(
    "blocks",
    [
        [None, "a", "b"],
        {"buy": None, "use": "a", "use[b]": "b"},
        lambda name: name[4:5] or None,
        [np.nan, "a", "b"],
    ],
)
def test_ways_to_give_labels(blocks):
    assert list(nda.decompose(NAMED, blocks=blocks).problem.nodes) == ["master", "a", "b"]


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        ({"blocks": [None, 1]}, "2 labels, but the model has 3"),
        ({"blocks": {"buy": None, "uses": 1}}, "'uses'; did you mean 'use'"),
        ({"blocks": {"buy": None, "use[a]": 1}}, r"'use\[b\]' has no label"),
        ({"blocks": lambda name: {}[name]}, "fails on column 'buy'"),
        ({"blocks": [[1], [2], [3]]}, "a label must be"),
        ({"blocks": 3}, "a label for each column"),
        ({"stages": [None, 1, 2]}, "'buy' has no label"),
        ({"stages": [0, "a", 2]}, "cannot be sorted"),
        ({"stages": [0, 1, 2], "blocks": [0, 1, 2]}, "not both"),
    ],
)
def test_wrong_labels(labels, words):
    with pytest.raises(nda.InputError, match=words):
        nda.decompose(NAMED, **labels)


def test_an_infeasible_model_is_explained_in_its_own_names():
    stage = nda.Stage(**vars(NAMED) | {"ub": 1})
    answer = nda.decompose(stage, blocks=[None, "a", "b"]).solve()
    assert answer.status == "infeasible" and "need[b]" in answer.message and answer.x is None
    with pytest.raises(nda.NdaError, match="without a plan"):
        answer["buy"]


def test_a_split_with_many_states_is_warned_of(warned):
    stage, days = capacity_model(48, 4)
    nda.decompose(stage, blocks=days).solve(method="nested", max_iterations=0)
    assert not warned()
    nda.decompose(stage, blocks=np.arange(len(days)) % 7).solve(method="nested", max_iterations=0)
    assert "slower than solving the model whole" in " ".join(warned())

import copy
import json
import random

import jsonschema
import pytest
import referencing

import nda
from nda.models.textbook import air_conditioners, newsvendor
from tests.support import PUBLIC_DATA, RandomProgram, close, mutated, needs_public_data, random_lp


def affine(constant=0, **terms):
    listed = [{"variable": name, "coefficient": value} for name, value in terms.items()]
    return {"type": "ScalarAffineFunction", "terms": listed, "constant": constant}


def subproblem(costs, *constraints, random=()):
    model = {
        "version": {"major": 1, "minor": 2},
        "variables": [{"name": name} for name in ("a", "b", "y", *random)],
        "objective": {"sense": "min", "function": costs},
        "constraints": [{"function": f, "set": s} for f, s in constraints],
    }
    return {
        "state_variables": {"x": {"in": "a", "out": "b"}},
        "random_variables": list(random),
        "subproblem": model,
    }


WHOLE = {"type": "Variable", "name": "b"}, {"type": "Integer"}
SHORT = {"type": "VectorOfVariables", "variables": ["y"]}, {"type": "Nonnegatives", "dimension": 1}
# Buy a whole number at 1; then, discounted by half, pay 4 for each unit short of 1.5 or 3.
FILE = {
    "version": {"major": 1, "minor": 0},
    "root": {"state_variables": {"x": 1}, "successors": {"buy": 1}},
    "nodes": {
        "buy": {"subproblem": "buy", "successors": {"use": 0.5}},
        "use": {
            "subproblem": "use",
            "realizations": [
                {"probability": p, "support": {"d": d}} for p, d in ((0.7, 1.5), (0.3, 3))
            ],
        },
    },
    "subproblems": {
        "buy": subproblem(
            affine(b=1, a=-1),
            WHOLE,
            (affine(b=1, a=-1), {"type": "Interval", "lower": 0, "upper": 9}),
        ),
        "use": subproblem(
            affine(2, y=4),
            SHORT,
            (affine(y=1, a=1, d=-1), {"type": "GreaterThan", "lower": 0}),
            random="d",
        ),
    },
}
OPTIMUM = 1 + 0.5 * (2 + 0.3 * 4)


def older(minor):
    file = copy.deepcopy(FILE) | {"version": {"major": 0, "minor": minor}}
    if minor < 3:
        file["root"]["state_variables"] = {"x": {"initial_value": 1}}
    if minor == 1:
        file["root"]["name"] = "0"
        file["edges"] = [
            {"from": "0", "to": "buy", "probability": 1},
            {"from": "buy", "to": "use", "probability": 0.5},
        ]
        file["nodes"] = {
            name: node | file["subproblems"][name] for name, node in file["nodes"].items()
        }
        del file["subproblems"]
    return file


def save(tmp_path, file):
    (path := tmp_path / "shop.sof.json").write_text(
        file if isinstance(file, str) else json.dumps(file, indent=1)
    )
    return path


@pytest.mark.parametrize("name", ["a", "d"])
def test_a_bound_that_fixes_what_comes_in_is_overridden(tmp_path, warned, name):
    file = copy.deepcopy(FILE)
    fixed = {"function": {"type": "Variable", "name": name}, "set": {"type": "EqualTo", "value": 7}}
    file["subproblems"]["use"]["subproblem"]["constraints"].append(fixed)
    assert nda.solve(nda.read(save(tmp_path, file))).objective == close(OPTIMUM)
    assert "overrides it" in " ".join(warned())


@pytest.mark.parametrize(
    "file", [FILE, older(3), older(2), older(1)], ids=["1.0", "0.3", "0.2", "0.1"]
)
def test_every_version(tmp_path, file):
    assert nda.solve(nda.read(save(tmp_path, file))).objective == close(OPTIMUM)


PROBLEMS = {
    "newsvendor": newsvendor,
    "air conditioners": air_conditioners,
    "lattice": lambda: RandomProgram(5, width=2).problem(),
    "all kinds": lambda: random_lp(0, outcomes=2, kinds="Tcu", stages=2),
    "carried": lambda: nda.Problem.chain(
        [
            nda.Stage([-1], ub=3, state_out=[0]),
            nda.Stage([0], state_in=[0], state_out=[0]),
            nda.Stage([0.5], state_in=[0]),
        ]
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_written_and_read_again(tmp_path, name):
    nda.write_sof(problem := PROBLEMS[name](), path := tmp_path / "out.sof.json.gz")
    assert path.read_bytes()[:2] == b"\x1f\x8b"
    assert nda.solve_extensive(nda.read(path), gap=0).objective == close(
        nda.solve_extensive(problem, gap=0).objective
    )


@needs_public_data
@pytest.mark.parametrize("name", PROBLEMS)
def test_what_is_written_fits_the_published_schemas(tmp_path, name):
    sof, mof = (
        json.loads((PUBLIC_DATA / "sof-schemas" / f"{n}.schema.json").read_text())
        for n in ("sof-1", "mof.1")
    )
    resource = referencing.jsonschema.DRAFT7.create_resource(mof)
    registry = referencing.Registry().with_resource(
        "https://jump.dev/MathOptFormat/schemas/mof.1.schema.json", resource
    )
    nda.write_sof(PROBLEMS[name](), path := tmp_path / "out.sof.json")
    validator, file = (
        jsonschema.Draft7Validator(sof, registry=registry),
        json.loads(path.read_text()),
    )
    validator.validate(file)
    next(iter(file["subproblems"].values()))["subproblem"].pop("variables")
    assert not validator.is_valid(file)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"use": 0.5', '"buy": 0.5', "line 14 .*no edge leads to stage 'use'"),
        ('"use": 0.5', '"other": 0.5', "line 18 .*no node 'other'"),
        ('"probability": 0.7', '"probability": 0.5', "line 23 .*sum to 0.8"),
        ('"minor": 0', '"minor": 7', "line 2 .*not 1.7"),
        (
            '"ScalarAffineFunction"',
            '"ScalarQuadraticFunction", "quadratic_terms": [1]',
            "line 66 .*quadratic terms",
        ),
        ('"Integer"', '"SOS1"', "not linear"),
        ('"d": 3', '"d": NaN', "line 33 .*not a finite"),
        ('"d": 3', '"d": ' + "[" * 100_000, "line 33: .*deeper than the limit"),
        ('"subproblems": {', '"subproblems": ', "damaged or cut off"),
    ],
    ids=range(9),
)
def test_refusals(tmp_path, old, new, message):
    with pytest.raises(nda.InputError, match=rf"shop\.sof\.json, .*{message}"):
        nda.read(save(tmp_path, json.dumps(FILE, indent=1).replace(old, new, 1)))


def test_blocks_cannot_be_written(tmp_path):
    block = nda.Stage([1])
    with pytest.raises(nda.InputError, match="blocks"):
        nda.write_sof(nda.Problem.blocks(block, [block, block]), tmp_path / "out.json")


def test_mutations_give_a_problem_or_our_own_error(tmp_path):
    rng, outcomes = random.Random(0), set()

    def changed(value):
        """One member, at any depth, replaced or dropped."""
        if not isinstance(value, dict | list) or not value or rng.random() < 0.12:
            return rng.choice([None, -1, 0, 1e99, "a", "d", "use", [], {}, True])
        key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
        value[key] = changed(value[key])
        if value[key] is None:
            del value[key]
        return value

    for k in range(2000):
        file = copy.deepcopy(rng.choice([FILE, older(1)]))
        try:
            text = json.dumps(changed(file)) if k % 4 else mutated(json.dumps(file), rng)
            outcomes.add(type(nda.read(save(tmp_path, text))))
        except nda.InputError as error:
            assert "shop.sof.json, line" in str(error)
            outcomes.add(nda.InputError)
    assert outcomes == {nda.Problem, nda.InputError}

"""MSPFormat."""

import csv
import gzip
import json
import random
import zipfile

import pytest

import nda
from tests.support import PUBLIC_DATA, close, command, mutated, needs_public_data


def variable(name, stage, obj, ub="inf", kind="CONTINUOUS"):
    return {"name": name, "stage": stage, "obj": obj, "lb": [0], "ub": [ub], "type": kind}


def row(kind, rhs, *terms):
    lhs = [{"name": name, "stage": stage, "coefficient": [a]} for name, stage, a in terms]
    return {"name": "", "type": kind, "lhs": lhs, "rhs": rhs}


def node(stage, successors, **state):
    return {"stage": stage, "state": state, "successors": successors}


@pytest.fixture
def pair():
    """Buy whole units at 1, learn of the market, and sell two stages later.

    After "up" the price is 4 and the demand 3.5; after "down" they are that, or 2 and 1.5, at even
    odds. The units earn 3.5, 3.25, 3 and then 1.5, so four are bought, for a profit of 7.25.
    """
    price, demand = [{"ADD": "p"}, {"ADD": [1]}, {"MUL": 2}], [{"ADD": "d"}, {"ADD": 0.5}]
    problem = {
        "version": "MSMLP 1.1",
        "maximize": True,
        "variables": [
            variable("stock", 0, [-1], kind="INTEGER"),
            variable("idle", 1, [0], kind="BINARY"),
            variable("sold", 2, price),
        ],
        "constraints": [
            row("LEQ", [0], ("sold", 2, 1), ("stock", 0, -1)),
            row("LEQ", demand, ("sold", 2, 1)),
        ],
    }
    lattice = {
        "root": node(0, {"up": 0.5, "down": 0.5}),
        "up": node(1, {"high": 1}),
        "down": node(1, {"high": 0.5, "low": 0.5}),
        "high": node(2, {}, p=1, d=3),
        "low": node(2, {}, p=0, d=1),
    }
    return problem, lattice


def save(folder, problem, lattice):
    for kind, content in (("problem", problem), ("lattice", lattice)):
        text = content if isinstance(content, str) else json.dumps(content, indent=1)
        (folder / f"Shop (1).{kind}.json").write_text(text)
    return folder / "Shop (1).problem.json"


def test_a_markov_lattice_with_a_variable_that_skips_a_stage(pair, tmp_path):
    path = save(tmp_path, *pair)
    for given in (path, tmp_path, tmp_path / "Shop (1).lattice.json"):
        result = nda.solve(nda.read(given))
        assert result.objective == close(7.25) and result.decisions[0]["stock"] == 4
    assert json.loads(command("solve", path, "--json").stdout)["objective"] == close(7.25)


def test_independent_stages_become_a_chain(pair, tmp_path):
    pair[1]["up"]["successors"] = pair[1]["down"]["successors"] = {"high": 0.75, "low": 0.25}
    problem = nda.read(save(tmp_path, *pair))
    assert list(problem.nodes) == [0, 1, 2] and nda.solve(problem).objective == close(7.25)


def test_a_compressed_and_then_a_missing_lattice(pair, tmp_path):
    path, lattice = save(tmp_path, *pair), tmp_path / "Shop (1).lattice.json"
    (packed := tmp_path / "Shop (1).lattice.json.gz").write_bytes(
        gzip.compress(lattice.read_bytes())
    )
    lattice.unlink()
    assert len(nda.read(path).levels) == 3
    packed.unlink()
    with pytest.raises(nda.InputError, match=r"no file Shop \(1\)\.lattice\.json beside it"):
        nda.read(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"BINARY"', '"SEMI"', r"problem.json, line \d+ \(variables/1/type\).*not 'SEMI'"),
        ('"MUL"', '"POW"', r"variables/2/obj/2.*expected"),
        ('"maximize": true', '"maximize": "no"', "true or false"),
        ('"name": "idle",\n   "stage": 1', '"name": "idle",\n   "stage": 3', "stage 1 has no var"),
        ('"ADD": "d"', '"ADD": "e"', r"lattice.json, line \d+ \(high/state\): 'e' is missing"),
        ('"up": 0.5', '"up": 0.9', "root/successors.*sum to 1.4"),
        ('"high": 1\n', '"root": 1\n', "stage 2 has no node 'root'"),
        ('"high": 1\n', "", "nothing follows"),
        ('"ADD": 0.5', '"ADD": "inf"', "must be finite"),
    ],
)
def test_damage_is_named(pair, tmp_path, old, new, message):
    texts = [json.dumps(part, indent=1).replace(old, new) for part in pair]
    with pytest.raises(nda.InputError, match=message):
        nda.read(save(tmp_path, *texts))


def test_no_damage_gives_any_other_error(pair, tmp_path):
    rng, refused = random.Random(0), 0
    for k in range(400):
        texts = [json.dumps(part) for part in pair]
        texts[k % 2] = mutated(texts[k % 2], rng)
        try:
            nda.read(save(tmp_path, *texts))
        except nda.InputError as error:
            refused += "Shop (1)" in str(error)
        else:
            refused += 1
    assert refused == 400


@needs_public_data
@pytest.mark.parametrize("line", range(4))
def test_published_values(line, tmp_path):
    folder = PUBLIC_DATA / "mspformat"
    known = list(csv.DictReader((folder / "expected.csv").read_text().splitlines()))[line]
    if known["archive"]:
        zipfile.ZipFile(folder / known["archive"]).extractall(folder := tmp_path)
    path = next(p for p in folder.rglob("*.json") if p.name == known["problem"])
    result = nda.solve(
        nda.read(path), gap=1e-7, max_iterations=25, sampling=nda.Sampling(simulations=9)
    )
    assert result.lower_bound == close(float(known["objective"]), float(known["tolerance"]))

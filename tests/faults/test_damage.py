"""Ctrl-C at any line, and saved files with any field changed."""

import contextlib
import io
import json
import random
import signal
import sys
import zipfile

import pytest

import nda
from nda.models import gtcep
from nda.models.textbook import air_conditioners, hydrothermal
from tests import known
from tests.support import close

RUNS = {
    "linear": lambda **options: nda.solve(hydrothermal(3, 2), **options),
    "integer": lambda **options: nda.solve(air_conditioners(), cuts="SB+L", **options),
    "cells": lambda **options: nda.solve(known.control(2), cuts="C", **options),
    "proven": lambda **options: nda.solve(hydrothermal(3, 2), sampling=True, prove=True, **options),
    "whole": lambda **options: nda.solve_extensive(air_conditioners(), **options),
    "priced": lambda **options: gtcep.solve("garver", **options),
}


def lines_run(run, interrupt_at=None):
    """How many of nda's lines a run goes through in this thread, with Ctrl-C at one of them."""
    seen = 0

    def count(frame, event, _):
        nonlocal seen
        seen += event == "line"
        if event == "line" and seen == interrupt_at:
            signal.raise_signal(signal.SIGINT)
        return count

    handler, tracer = signal.signal(signal.SIGINT, signal.default_int_handler), sys.gettrace()
    sys.settrace(
        lambda f, *_: count if f.f_globals.get("__name__", "").startswith("nda.") else None
    )
    try:
        with contextlib.suppress(KeyboardInterrupt):  # before the run has begun, or after its end
            run()
    finally:
        sys.settrace(tracer)
        signal.signal(signal.SIGINT, handler)
    return seen


@pytest.mark.parametrize("name", RUNS)
def test_ctrl_c_at_any_line_leaves_a_checkpoint_that_resumes(name, tmp_path):
    solve = RUNS[name]
    optimum = solve().objective
    total = lines_run(lambda: solve(checkpoint=tmp_path / "whole"))
    for line in random.Random(0).sample(range(1, total), 4 if name == "priced" else 12):
        path = tmp_path / str(line)
        lines_run(lambda path=path: solve(checkpoint=path), line)
        result = solve(checkpoint=path)
        assert (result.status, result.objective) == ("optimal", close(optimum, 2e-4)), line
        assert result.lower_bound <= optimum * (1 + 1e-9), line


def places(value):
    """Each container in a JSON value, with each of its keys. A long list gives its first only."""
    keys = (
        value
        if isinstance(value, dict)
        else range(len(value[:2]))
        if isinstance(value, list)
        else ()
    )
    for key in keys:
        yield value, key
        yield from places(value[key])


def damaged(path, least):
    """Rewrite an archive with one field changed or gone: at least so often, and twice for each."""
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    rng, fields = random.Random(0), len(list(places(json.loads(members["state.json"]))))
    for turn in range(max(least, 2 * fields)):
        state = json.loads(members["state.json"])
        owner, key = list(places(state))[turn % fields]
        owner[key] = wrong = rng.choice([None, "text", [], {}, -7, 1e9, [[1]], "gone"])
        if wrong == "gone":
            del owner[key]
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in (members | {"state.json": json.dumps(state)}).items():
                archive.writestr(name, content)
        yield key, wrong


def raw_errors(path, least, use):
    raw, refused, count = set(), 0, 0
    for change in damaged(path, least):
        count += 1
        try:
            use()
        except nda.NdaError:
            refused += 1
        except Exception as error:
            raw.add(f"{change}: {error!r:.80}")
    assert refused > count / 3
    return sorted(raw)


def test_a_damaged_result_is_refused_or_works(tmp_path):
    (whole := RUNS["integer"](max_iterations=2)).save(path := tmp_path / "result.nda")

    def use():
        result = nda.load_result(path)
        used = result.simulate(2), result.history_table(), result.first_stage, result.cuts(0)
        assert len(used[0].values) == 2 and len(used[2]) == len(whole.first_stage)
        assert result.problem.fingerprint() == whole.problem.fingerprint()

    assert raw_errors(path, 300, use) == []


@pytest.mark.parametrize("name", ["integer", "proven", "whole", "priced"])
@pytest.mark.sweep(2)
def test_a_damaged_checkpoint_is_refused_or_works(name, tmp_path):
    limit = {} if name == "whole" else {"max_iterations": 1}
    RUNS[name](checkpoint=(path := tmp_path / "run.checkpoint"), **limit)
    assert raw_errors(path, 60, lambda: RUNS[name](checkpoint=path, **limit)) == []

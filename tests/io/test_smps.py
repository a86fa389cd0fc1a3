import gzip
import itertools
import random
import re

import highspy
import pytest

import nda
from nda.io.smps import cards
from tests.support import RandomProgram, close, mutated

# Buy x now at 1; in each later period cover the demand from x, or else at 3 and then at 2.
CORE = """\
NAME          SHOP
ROWS
 N  COST
 L  CAP
 G  NEED2
 G  NEED3
COLUMNS
    X         COST               1.0   CAP                1.0
    X         NEED3              1.0
    Y         COST               3.0   NEED2              1.0
    Z         COST               2.0   NEED3              1.0
RHS
    RHS       CAP               10.0   NEED2              1.0
    RHS       NEED3              4.0
ENDATA
"""
TIME = """\
TIME          SHOP
PERIODS       IMPLICIT
    X         CAP                      ONE
    Y         NEED2                    TWO
    Z         NEED3                    THREE
ENDATA
"""
INDEP = """\
STOCH         SHOP
INDEP         DISCRETE
    RHS       NEED3              2.0   THREE              0.6
    RHS       NEED3              8.0   THREE              0.4
ENDATA
"""
OPTIMUM = 2 + 3 + 0.4 * 2 * 6


def write(
    folder, core=CORE, time=TIME, stoch=INDEP, change=str.encode, suffixes=("cor", "tim", "sto")
):
    for suffix, text in zip(suffixes, (core, time, stoch)):
        (folder / f"shop.{suffix}").write_bytes(change(text))
    return folder


def optimum(path):
    problem = nda.read(path)
    result = nda.solve(problem, gap=1e-9)
    assert result.status == "optimal" and result.objective == close(
        nda.solve_extensive(problem).objective
    )
    return result.objective


def stoch(*lines):
    return "\n".join(["STOCH", *lines, "ENDATA"])


def test_a_column_is_carried_through_the_stage_between(tmp_path):
    problem = nda.read(write(tmp_path))
    assert problem.nodes["TWO"].stage.column_names == ("Y", "X")
    assert optimum(tmp_path) == close(OPTIMUM)


LAYOUTS = {
    "free": lambda text: re.sub(" +", " ", text).encode(),
    "unindented": lambda text: re.sub("(?m)^ +", "", text).encode(),
    "tabs": lambda text: re.sub(" +", "\t", text).encode(),
    "spaces in names": lambda text: (
        text.replace("NEED3 ", "NE D 3").replace("NEED3\n", "NE D 3\n").encode()
    ),
    "lower case": lambda text: text.lower().encode(),
    "mixed case": lambda text: (text.lower() if text.startswith("STOCH") else text).encode(),
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "comments": lambda text: text.replace("\n", "\n* caf\xe9\n\n").encode("latin-1"),
    "fortran": lambda text: text.replace("   8.0", ".8D+01").replace("  2.0", "20.-1").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, layout):
    assert optimum(write(tmp_path, change=LAYOUTS[layout])) == close(OPTIMUM)


@pytest.mark.parametrize("suffixes", [("core", "time", "stoch"), ("MPS.gz", "TIM", "sto.gz")])
def test_the_folder_or_any_file_names_the_problem(tmp_path, suffixes):
    write(tmp_path, suffixes=suffixes)
    (tmp_path / "all.smps").write_text("\n".join(f"shop.{suffix}" for suffix in suffixes))
    assert [optimum(path) for path in (tmp_path, *tmp_path.iterdir())] == close([OPTIMUM] * 5)


def test_several_candidates_are_listed(tmp_path):
    (write(tmp_path) / "other.sto").write_text(stoch())
    with pytest.raises(nda.InputError, match=r"other\.sto, shop\.sto; to choose"):
        nda.read(tmp_path)
    assert optimum(tmp_path / "other.sto") == close(7)


def test_an_explicit_time_file(tmp_path):
    time = "TIME\nPERIODS EXPLICIT\n A\n B\nROWS\n COST A\n CAP A\n NEED2 A\n NEED3 B\n"
    time += "COLUMNS\n X A\n Y A\n Z B\nENDATA"
    assert optimum(write(tmp_path, time=time, stoch=INDEP.replace("THREE", "B"))) == close(OPTIMUM)


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["INDEP DISCRETE ADD", " RHS NEED3 -2 0.6", " RHS NEED3 4 0.4"], OPTIMUM),
        (["INDEP DISCRETE MULTIPLY", " RHS NEED3 0.5 0.6", " RHS NEED3 2 0.4"], OPTIMUM),
        (["INDEP DISCRETE", " Z COST 0.2 0.5", " Z COST 0.6 0.5"], 3 + 0.4 * 4),
        (["INDEP DISCRETE", " X NEED3 2 0.5", " X NEED3 4 0.5"], 3 + 2),
        (["INDEP DISCRETE", " LO B Y 2 TWO 0.5", " LO B Y 4 TWO 0.5"], 4 + 9),
        (["INDEP DISCRETE", " RHS COST -2 0.5", " RHS COST -4 0.5"], 7 + 3),
        (["INDEP DISCRETE", " X COST 1 0.5", " X COST 5 0.5"], 3 + (4 + 8) / 2),
        # The second outcome keeps the first one's cost of 0.5, not the core's 2.
        (
            [
                "BLOCKS DISCRETE",
                " BL B THREE 0.5",
                " RHS NEED3 2",
                " Z COST 0.5",
                " BL B THREE 0.5",
                " RHS NEED3 6",
            ],
            3 + 2,
        ),
        # Seen before x is bought, so x meets the demand exactly.
        (
            [
                "BLOCKS DISCRETE",
                " BL B ONE 0.6",
                " RHS NEED2 0 NEED3 2",
                " BL B ONE 0.4",
                " RHS NEED2 1 NEED3 8",
            ],
            4.4 + 1.2,
        ),
        (
            [
                "SCENARIOS",
                " SC A ROOT 0.3 ONE",
                " RHS NEED2 2 NEED3 2",
                " SC B A 0.4 THREE",
                " RHS NEED3 8",
                " SC C A 0.3 TWO",
                " RHS NEED2 0",
            ],
            2 + 0.7 * 6 + 0.4 * 12,
        ),
    ],
)
def test_kinds_of_randomness(tmp_path, lines, expected):
    assert optimum(write(tmp_path, stoch=stoch(*lines))) == close(expected)


@pytest.mark.parametrize(
    "lines",
    [
        ["RANGES", " R NEED2 -2 CAP 3"],
        ["BOUNDS", " UP B X 2.5", " LO B Y 1.5", " PL B Z"],
        ["BOUNDS", " FX B X 1", " MI B Z", " PL B Y"],
        ["BOUNDS", " FR B X", " BV B Y", " UI B Z 7"],
        ["BOUNDS", " LI B Y 2", " LO B X 6", " SC B X 9"],
        [" RHS COST 11"],
    ],
    ids=str,
)
@pytest.mark.parametrize("sense", ["", "OBJSENSE\n    MAX\n"])
def test_core_sections_mean_what_they_do_to_highs(tmp_path, lines, sense):
    core = CORE.replace("ENDATA", "\n".join([*lines, "ENDATA"])).replace("ROWS", sense + "ROWS")
    core = re.sub(r"COST( +)(\d\.0)", r"COST\1-\2", core) if sense else core
    core = core.replace("    Z   ", "    M 'MARKER' 'INTORG'\n    Z   ").replace(
        "RHS\n", "    M 'MARKER' 'INTEND'\nRHS\n"
    )
    core = core.replace("4.0", "4.5")
    write(tmp_path, core, stoch=stoch(), suffixes=("mps", "tim", "sto"))
    assert nda.solve_extensive(nda.read(tmp_path)).objective == close(
        by_highs(tmp_path / "shop.mps")
    )


def by_highs(path):
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue()


@pytest.mark.parametrize("seed", range(3))
def test_the_extensive_form_exports_for_another_solver(tmp_path, seed):
    program = RandomProgram(seed)
    nda.write_mps(program.problem(), tmp_path / "whole.mps")
    assert by_highs(tmp_path / "whole.mps") == close(program.optimum(), 1e-4)


def test_probabilities_are_rescaled_with_a_warning(tmp_path, warned):
    write(tmp_path, stoch=INDEP.replace("0.6", "0.594").replace("0.4", "0.396"))
    assert optimum(tmp_path) == close(OPTIMUM)
    assert "line 3: the probabilities sum to 0.99" in " ".join(warned())


def test_a_huge_product_stays_factored(tmp_path):
    count = 300
    rows, entries = (
        "".join(form.format(k) for k in range(count)) for form in (" G R{0}\n", " Z R{0} 1\n")
    )
    core = CORE.replace("COLUMNS\n", rows + "COLUMNS\n").replace("RHS\n", entries + "RHS\n")
    lines = [f" RHS R{k} {value} 0.5" for k, value in itertools.product(range(count), (0, 1))]
    problem = nda.read(write(tmp_path, core, stoch=stoch("INDEP DISCRETE", *lines)))
    assert problem.copies()["THREE"] == 2**count


@pytest.mark.parametrize(
    ("part", "old", "new", "message"),
    [
        ("stoch", "DISCRETE", "NORMAL", r"sto, line 2: the distribution NORMAL"),
        ("stoch", "INDEP         DISCRETE", "CHANCE", r"sto, line 2: chance constraints"),
        ("stoch", "0.6", "0.5", r"sto, line 3: the probabilities sum to 0.9"),
        (
            "stoch",
            "RHS       NEED3              8",
            "RSH       NEED3              8",
            r"line 4: 'RSH' is neither",
        ),
        ("stoch", "0.4\nENDATA", "0.39", r"sto, line 4: .* cut off"),
        ("core", "ENDATA", "", r"cor, line 15: .* cut off"),
        ("core", "ENDATA", "QUADOBJ\n X X 1\nENDATA", r"cor, line 15: quadratic terms"),
        ("core", " 3.0", " nan", r"cor, line 10: 'nan' is not a finite"),
        ("core", "3.0   NEED2", "3.0   NEED9", r"cor, line 10: there is no row 'NEED9'"),
        (
            "time",
            "Z         NEED3",
            "X         NEED3",
            r"tim, line 5: the core is not in the order",
        ),
    ],
)
def test_refusals_name_cause_file_and_line(tmp_path, part, old, new, message):
    text = {"core": CORE, "time": TIME, "stoch": INDEP}[part]
    with pytest.raises(nda.InputError, match=message):
        nda.read(write(tmp_path, **{part: text.replace(old, new)}))


def test_a_gzip_that_expands_past_the_limit_or_is_cut_off(tmp_path, monkeypatch):
    monkeypatch.setattr(cards, "MOST_BYTES", 1 << 20)
    packed = gzip.compress(b"*" * (8 << 20))
    for data, message in ((packed, "limit of 1 MB"), (packed[:200], "cut off")):
        (write(tmp_path) / "shop.cor").write_bytes(data)
        with pytest.raises(nda.InputError, match=message):
            nda.read(tmp_path)


def test_mutations_give_a_problem_or_our_own_error(tmp_path):
    rng, outcomes = random.Random(0), set()
    core = CORE.replace("ENDATA", "RANGES\n R CAP 9\nBOUNDS\n UP B X 9\n SC B Y 5\nENDATA")
    stochs = [
        INDEP,
        stoch("SCENARIOS", " SC A ROOT 0.5 ONE", " RHS NEED2 2", " SC B A 0.5 THREE", " UP B Z 8"),
        stoch("BLOCKS", " BL B ONE 0.5", " R CAP 2", " X NEED3 2", " BL B ONE 0.5", " Z COST 1"),
    ]
    for _ in range(1500):
        texts = [core, TIME, rng.choice(stochs)]
        texts[k] = mutated(texts[k := rng.randrange(3)], rng)
        try:
            outcomes.add(type(nda.read(write(tmp_path, *texts))))
        except nda.InputError as error:
            assert "shop." in str(error)
            outcomes.add(nda.InputError)
    assert outcomes == {nda.Problem, nda.InputError}

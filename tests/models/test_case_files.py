import csv
import io
import re

import openpyxl
import pytest

import nda
from nda.io import tables
from nda.models import gtcep
from tests.models.small import small_case


@pytest.fixture
def case():
    case = small_case(0, extras=True)
    names = {"a": "1", "b": "Concepción", "c": "=cmd"}
    case.buses = {names[bus]: share for bus, share in case.buses.items()}
    case.reference_bus, case.demand = "1", {2030: 1250.5, 2031: 1800.0}
    for asset in case.assets:
        for column in vars(asset).keys() & {"bus", "from_bus", "to_bus"}:
            setattr(asset, column, names[getattr(asset, column)])
    return case


@pytest.fixture
def folder(tmp_path, case):
    gtcep.save_case(case, tmp_path / "case")
    return tmp_path / "case"


def edit(folder, name, old, new):
    text = (folder / name).read_text(encoding="utf-8-sig")
    assert old in text
    (folder / name).write_text(text.replace(old, new, 1), encoding="utf-8")


def rows_of(path):
    return list(csv.reader(io.StringIO(path.read_text(encoding="utf-8-sig"))))


def as_text(rows, delimiter=",", **options):
    output = io.StringIO()
    csv.writer(output, delimiter=delimiter, **options).writerows(rows)
    return output.getvalue()


def commas(rows):
    return [[re.sub(r"^(\d+)\.(\d+)$", r"\1,\2", cell) for cell in row] for row in rows]


SAVED = {
    "mark": lambda rows: as_text(rows).encode("utf-8-sig"),
    "utf-16": lambda rows: as_text(rows, "\t").encode("utf-16"),
    "utf-16 unmarked": lambda rows: as_text(rows).encode("utf-16-le"),
    "code page": lambda rows: as_text(rows).encode("cp1252"),
    "decimal commas": lambda rows: as_text(commas(rows), ";").encode(),
    "sep line": lambda rows: ("sep=;\n" + as_text(rows, ";")).encode(),
    "quoted": lambda rows: as_text(rows, quoting=csv.QUOTE_ALL).encode(),
    "title": lambda rows: as_text([["Our data, by bus"], [], *rows]).encode(),
    "empty cells": lambda rows: as_text(
        r for row in rows for r in ([*row, "", ""], ["", ""])
    ).encode(),
    "headers": lambda rows: as_text(
        [[f" {h.title().replace('_', ' ')} " for h in rows[0]], *rows[1:]]
    ).encode(),
    "order": lambda rows: as_text(row[::-1] for row in rows).encode(),
    "1.0": lambda rows: as_text(
        [re.sub(r"^(\d+)$", r"\1.0", c) for c in row] for row in rows
    ).encode(),
    "decomposed accents": lambda rows: as_text(rows).replace("ó", "o\u0301").encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_tables_as_people_save_them(folder, case, way):
    for path in folder.glob("*.csv"):
        path.write_bytes(SAVED[way](rows_of(path)))
    assert gtcep.load_case(folder) == case


def test_one_workbook(folder, case, tmp_path):
    book = openpyxl.Workbook()
    book.active.title = "Case"
    for name, value in vars(case).items():
        if not isinstance(value, dict):
            book.active.append([name, value])
    for path in folder.glob("*.csv"):
        sheet = book.create_sheet(path.stem.title())
        for row in [["A title"], *rows_of(path)]:
            sheet.append([float(c) if re.fullmatch(r"\d+(\.\d{1,9})?", c) else c for c in row])
    book.save(tmp_path / "all.xlsx")
    assert gtcep.load_case(tmp_path / "all.xlsx") == case
    (tmp_path / "all.xlsx").write_bytes(b"PK broken")
    with pytest.raises(nda.InputError, match="damaged"):
        gtcep.load_case(tmp_path / "all.xlsx")


@pytest.mark.parametrize("text", ['year,energy_gwh\n2030,"1,250"', "year;energy_gwh\n2030;1.250"])
def test_an_ambiguous_number_is_named(folder, text):
    (folder / "demand.csv").write_text(text)
    with pytest.raises(
        nda.InputError, match=r"demand.csv, line 2, column 2 \(energy_gwh\): '1.250' is ambiguous"
    ):
        gtcep.load_case(folder)


def test_all_faults_at_once(folder):
    edit(folder, "thermal.csv", "quick,Concepción", "quick,Concepcion")
    edit(folder, "thermal.csv", "startup_cost", "startup_cots")
    edit(folder, "lines.csv", "ab,1,", "old,1,")
    edit(folder, "profiles.csv", "s0,d,2,10", "s0,d,2,ten")
    edit(folder, "demand.csv", "2031", "2031.5")
    edit(folder, "case.toml", "base_mva = 100.0", "base_mva = 0")
    (folder / "days.csv").unlink()
    found = {
        (f.file.rpartition("/")[2], f.line, f.column): f.message
        for f in gtcep.check_case(folder)
        if not f.warning
    }
    expected = {
        ("case.toml", 6, "base_mva"): "above 0",
        ("days.csv", None, None): "cannot read",
        ("demand.csv", 3, "1 (year)"): "whole number",
        ("lines.csv", 2, "1 (name)"): "another asset",
        ("profiles.csv", 3, "4 (hours)"): "not 'ten'",
        ("thermal.csv", 1, "15 (startup_cots)"): "did you mean 'startup_cost'",
        ("thermal.csv", 4, "2 (bus)"): "did you mean 'Concepción'",
    }
    assert found.keys() == expected.keys()
    assert all(expected[place] in found[place] for place in found)


def test_what_is_legal_but_probably_wrong(case):
    assert gtcep.check_case(case) == []
    case.buses = {bus: share * 0.9 for bus, share in case.buses.items()} | {"far": 0.1}
    case.thermal["old"].startup_mw, case.days["d"], case.discount_rate = 1, 300, 8
    faults = gtcep.check_case(case)
    assert all(fault.warning for fault in faults)
    for words, fault in zip(
        ["percentage", "7200 hours", "never start", "island"], faults, strict=True
    ):
        assert words in fault.message


def test_a_newer_format_and_an_oversized_table_are_refused(folder, monkeypatch):
    edit(folder, "case.toml", "format = 1", "format = 5")
    monkeypatch.setattr(tables, "MOST_TABLE_BYTES", 100)
    with pytest.raises(nda.InputError, match=r"(?s)newer nda.*more than the limit"):
        gtcep.load_case(folder)


def test_nothing_is_overwritten_and_no_name_runs_as_a_formula(folder, case):
    assert "'=cmd" in (folder / "buses.csv").read_text(encoding="utf-8")
    with pytest.raises(nda.InputError, match="would be overwritten"):
        gtcep.init_case(folder)
    assert gtcep.load_case(folder) == case


@pytest.mark.parametrize("name", gtcep.bundled_cases())
def test_bundled_cases_are_clean_and_survive_saving(name, tmp_path):
    # That one case is short of plants on purpose, as the paper's is.
    assert [fault.column for fault in gtcep.check_case(name)] == ["2 (energy_gwh)"] * (
        name == "ieee6-short"
    )
    gtcep.save_case(case := gtcep.load_case(name), tmp_path)
    assert gtcep.load_case(tmp_path) == case

"""Every example in the docs runs, and checks its answer."""

import doctest
import importlib
import os
import re
import shlex
import subprocess
import sys

import pytest

from tests.support import PUBLIC_DATA, ROOT, needs_public_data

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"}


def blocks(page, kind):
    return re.findall(rf"(?ms)^```{kind}\n(.*?)^```", page.read_text(encoding="utf-8"))


def pages_with(kind):
    return pytest.mark.parametrize(
        "page", [p for p in PAGES if blocks(p, kind)], ids=lambda p: p.stem
    )


def python(folder, *arguments):
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=ENVIRONMENT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def run_commands(page, kind, folder):
    """Run a page's commands; each one's comment must be in its output."""
    for line in "".join(blocks(page, kind)).splitlines():
        command, _, expected = line.partition("  # ")
        assert expected in python(folder, "-m", *shlex.split(command))


def link_public_files(folder):
    for files in ("matpower/*.m", "rts-gmlc/*.csv", "pypsa/*.nc"):
        for path in PUBLIC_DATA.glob(files):
            (folder / path.name).symlink_to(path)


def run_on_public_files(page, folder):
    """A page's commands, and then its Python, beside the public files."""
    link_public_files(folder)
    run_commands(page, "sh public", folder)
    assert all("assert " in block for block in blocks(page, "python public"))
    python(folder, "-c", "\n".join(blocks(page, "python public")))


@pages_with("python")
def test_python_examples(page, tmp_path):
    assert all("assert " in block for block in blocks(page, "python"))
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    python(tmp_path, "page.py")


@pages_with("sh")
def test_commands(page, tmp_path):
    run_commands(page, "sh", tmp_path)


@needs_public_data
@pages_with("(?:sh|python) public")
def test_examples_on_public_files(page, tmp_path):
    run_on_public_files(page, tmp_path)


def test_the_first_command_of_the_readme(tmp_path):
    command = shlex.split(blocks(PAGES[0], "text")[0].splitlines()[0], comments=True)
    assert "optimal" in python(tmp_path, "-m", "nda", *command[1:])
    assert (tmp_path / "results" / "report.html").exists()


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
def test_example_scripts(script, tmp_path):
    assert float(python(tmp_path, script)) == pytest.approx(62_500)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_links(page):
    for path, anchor in re.findall(
        r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [
                re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles
            ]


WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in (ROOT / "nda").rglob("*.py")
    if ">>> " in path.read_text(encoding="utf-8")
)


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_examples_in_docstrings(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, tried = doctest.testmod(importlib.import_module(module))
    assert tried and not failed

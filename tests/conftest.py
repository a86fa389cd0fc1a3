"""Fixtures that several folders use."""

import signal
import warnings

import pytest

import nda


@pytest.fixture
def calls(monkeypatch):
    """Count the calls of a function."""

    def watch(owner, name):
        seen, function = [], getattr(owner, name)

        def counted(*args, **options):
            seen.append(name)
            return function(*args, **options)

        monkeypatch.setattr(owner, name, counted)
        return seen

    return watch


@pytest.fixture
def warned():
    """A function that lists nda's warnings so far, as text."""
    with warnings.catch_warnings(record=True, action="always") as seen:
        yield lambda: [str(each.message) for each in seen if each.category is nda.NdaWarning]


@pytest.fixture(autouse=True, scope="session")
def heard_ctrl_c():
    """A shell starts background jobs with SIGINT ignored, which their children would inherit."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test that is marked `sweep(count)`, all but the first cases are left to scripts/fuzz."""
    seen = {}
    for item in items:
        if (mark := item.get_closest_marker("sweep")) is not None:
            key = item.nodeid.partition("[")[0]
            seen[key] = seen.get(key, 0) + 1
            if seen[key] > mark.args[0]:
                item.add_marker("long")

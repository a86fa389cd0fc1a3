"""Fixtures that several folders use."""

import pytest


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

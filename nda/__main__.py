"""`python -m nda`."""

from nda.cli.main import run

run()

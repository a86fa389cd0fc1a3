"""The `nda` command."""

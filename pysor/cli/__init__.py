"""The `pysor` command."""

from pysor.cli.command import main

__all__ = ["main"]

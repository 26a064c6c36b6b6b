"""The command line."""

from jaxrates.cli.app import main

__all__ = ["main"]

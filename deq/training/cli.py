"""The path under which programs and installed scripts call the `deq-train` command."""

from deq.cli.main import main

__all__ = ["main"]

"""Parse the command line."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

from .demo import run_demo


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = argparse.ArgumentParser(prog="tucker-manifold")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="find the unusual days in a year of flights")
    parser.parse_args(arguments)
    run_demo()
    return 0

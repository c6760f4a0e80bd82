"""Parse the command line, and turn a user's error into one line."""

from __future__ import annotations

import argparse
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ..families.registry import FAMILIES
from ..interrupts import INTERRUPTED, end_of_imports
from ..results.sections import printable
from .demo import run_demo
from .events import run_events
from .fill import run_fill
from .fit import run_fit
from .forecast import run_forecast
from .reading import add_reading_flags

_FAMILIES = ", ".join(FAMILIES)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {printable(message)}. See {self.prog} --help.\n")


def _rank(text: str) -> Any:
    try:
        ranks = [text] if text == "auto" else [int(word) for word in text.strip("()").split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not auto, 3 or 3,2,3") from None
    return ranks[0] if len(ranks) == 1 else tuple(ranks)


def _sparsity(text: str) -> Any:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not auto, or a share such as 0.03") from None


_TIME = "the time, or several columns from coarse to fine: A,B"


def _add_family(group: Any) -> None:
    group.add_argument("--family", default="auto", metavar="F", help=f"auto (default), {_FAMILIES}")


def _add_search_flags(events: argparse.ArgumentParser) -> None:
    search = events.add_argument_group("the search")
    either = search.add_mutually_exclusive_group()
    either.add_argument("--time", metavar="COLUMN", help=_TIME)
    either.add_argument(
        "--along", metavar="MODE", help="with no time: compare whole fibres along this mode"
    )
    search.add_argument(
        "--since", metavar="DATE", help="learn from earlier times alone, and judge from this one on"
    )
    _add_family(search)
    search.add_argument(
        "--cumulative",
        choices=("auto", "yes", "no"),
        default="auto",
        help="whether the values are running totals, whose increments are to be searched",
    )
    events.set_defaults(totals="drop")  # An event must not add a total to its parts.


def _add_series_flags(command: argparse.ArgumentParser) -> Any:
    add_reading_flags(command)
    model = command.add_argument_group("the model")
    model.add_argument("--time", metavar="COLUMN", help=_TIME)
    model.add_argument(
        "--level", type=float, default=0.9, metavar="P", help="that of the intervals (default 0.9)"
    )
    _add_family(model)
    return model


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="tucker-manifold", description="Find events, patterns and outliers in data."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="{demo,events,fit,forecast,fill}")
    demo = commands.add_parser("demo", help="find what happened in a year of flights")
    events = commands.add_parser("events", help="find what happened in a file, and write a report")
    add_reading_flags(events)
    _add_search_flags(events)
    fit = commands.add_parser("fit", help="fit a file, and write a model, tables and a report")
    add_reading_flags(fit)
    model = fit.add_argument_group("the model")
    model.add_argument(
        "--rank", type=_rank, default="auto", metavar="R", help="auto (default), 3, or 3,2,3"
    )
    model.add_argument("--family", default="gaussian", metavar="F", help=f"auto, {_FAMILIES}")
    model.add_argument(
        "--sparsity",
        type=_sparsity,
        default="auto",
        metavar="S",
        help="auto (default), a level such as 0.03, or 0",
    )
    model.add_argument("--log1p", action="store_true", help="fit log(1 + value)")
    ahead = commands.add_parser("forecast", help="forecast every series of a file")
    _add_series_flags(ahead).add_argument(
        "--steps", type=int, required=True, metavar="N", help="the number of future times"
    )
    fill = commands.add_parser("fill", help="fill the gaps of a table, and mark them")
    _add_series_flags(fill)
    fill.set_defaults(absent="missing")
    for command in (events, fit, ahead, fill):
        command.add_argument("--json", action="store_true", help="print the summary as JSON")
    for command, run, folder in (
        (demo, run_demo, "tucker-demo"),
        (events, run_events, "tucker-events"),
        (fit, run_fit, "tucker-results"),
        (ahead, run_forecast, "tucker-forecast"),
        (fill, run_fill, "tucker-filled"),
    ):
        command.add_argument(
            "--out",
            type=Path,
            default=Path(folder),
            metavar="DIR",
            help=f"the folder for results (default {folder})",
        )
        command.add_argument(
            "--force", "--overwrite", action="store_true", help="overwrite earlier results"
        )
        command.set_defaults(run=run)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A label may not exist in the terminal's code page.
        sys.stdout.reconfigure(errors="backslashreplace")
    parsed = _parser().parse_args(arguments)
    try:
        end_of_imports()
        status = parsed.run(parsed)
        sys.stdout.flush()
        return status
    except BrokenPipeError:  # The reader, such as head, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, ImportError, MemoryError) as error:
        print(
            f"error: {printable(str(error)) or 'The machine ran out of memory.'}", file=sys.stderr
        )
        return 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return INTERRUPTED

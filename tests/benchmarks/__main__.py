"""Run the benchmarks: ``python -m tests.benchmarks [--quick | --write] [SUITE | TABLE ...]``."""

import argparse
import time
import warnings

import tucker_manifold as tm

from . import pages
from .report import machine, table


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks")
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help=f"a suite of {pages.SUITES}, or one table such as speed.plain_fits; "
        "by default, every suite that the docs show",
    )
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="smaller sizes and fewer seeds")
    mode.add_argument("--write", action="store_true", help="replace each table in the docs")
    given = parser.parse_args()
    try:
        chosen = [own for name in given.names or pages.PAGES for own in pages.tables(name)]
        if given.write:
            for own in chosen:
                pages.check(own)
    except ValueError as fault:
        parser.error(str(fault))
    warnings.simplefilter("ignore", tm.FitWarning)
    print(", ".join(f"{name} {value}" for name, value in machine().items()))
    for own in chosen:
        began = time.perf_counter()
        text = table(own.name, own.header, own.rows(given.quick))
        if given.write:
            pages.write(own, text)
        print(f"\nThat took {time.perf_counter() - began:.0f} seconds.", flush=True)


if __name__ == "__main__":
    main()

"""Run the benchmarks: ``python -m tests.benchmarks [--quick] [SUITE ...]``."""

import argparse
import importlib
import os
import platform
import warnings

import numpy as np
import threadpoolctl

import tucker_manifold as tm

SUITES = [
    "speed",
    "release",
    "scale",
    "accuracy",
    "ordinary",
    "steadiness",
    "events",
    "series",
    "networks",
    "toolkit",
    "inference",
    "paper",
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks")
    parser.add_argument(
        "suites", nargs="*", metavar="SUITE", help=f"any of {SUITES}; all by default"
    )
    parser.add_argument("--quick", action="store_true", help="smaller sizes and fewer seeds")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"unknown suites {sorted(unknown)}: choose from {SUITES}")
    warnings.filterwarnings("ignore", "No finite optimum", tm.FitWarning)
    blas = threadpoolctl.threadpool_info()[0]
    print(
        f"Python {platform.python_version()}, NumPy {np.__version__}, {os.cpu_count()} cores,",
        end=" ",
    )
    print(blas["internal_api"], blas.get("architecture", ""))
    for suite in arguments.suites or SUITES:
        importlib.import_module(f"tests.benchmarks.{suite}").run(arguments.quick)

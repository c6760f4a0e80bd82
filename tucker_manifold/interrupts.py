"""End the command at Ctrl-C while it is still importing.

Some libraries swallow a ``KeyboardInterrupt`` during their import, and others print a traceback.
Nothing has been written by then, so the process can simply end. A program that imports the
package keeps its own handler.
"""

from __future__ import annotations

import os
import signal
import sys
from pathlib import Path
from typing import Any

INTERRUPTED = 130


def _is_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # Python has not found the module yet.
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == __package__
    return Path(program).stem == "tucker-manifold"


def _end(*_: Any) -> None:
    os.write(2, b"Interrupted.\n")
    os._exit(INTERRUPTED)


def end_of_imports() -> None:
    """Let Ctrl-C raise an error again, so that the command can remove its drafts."""
    if signal.getsignal(signal.SIGINT) is _end:
        signal.signal(signal.SIGINT, signal.default_int_handler)


if _is_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _end)

"""The command and the machine: signals and threads."""

import os
import subprocess
import sys
import threading

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from tucker_manifold.engine.threads import CORES

# A library that is interrupted in its import, and swallows the error.
SWALLOWER = """
import os, signal, time
try:
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(5)
except KeyboardInterrupt:
    pass
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such signal")
def test_ctrl_c_during_the_import_gives_status_130(tmp_path):
    (tmp_path / "numpy.py").write_text(SWALLOWER)
    environment = os.environ | {"PYTHONPATH": f"{tmp_path}{os.pathsep}{os.getcwd()}"}
    command = [sys.executable, "-m", "tucker_manifold", "--version"]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (130, "Interrupted.\n")


def test_blas_is_restored_after_fits_that_overlap():
    def limits():
        return [own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"]

    entered, left = threading.Event(), threading.Event()

    def later():
        with CORES.reserved():
            entered.set()
            left.wait()

    with threadpool_limits(2):
        before, thread = limits(), threading.Thread(target=later)
        with CORES.reserved():
            thread.start()
            entered.wait()
        left.set()
        thread.join()
        assert limits() == before

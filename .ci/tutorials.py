"""Run the tutorials: ``python .ci/tutorials.py [--write] [NOTEBOOK ...]``.

A notebook fails if a cell raises or writes to standard error, where warnings go with
their local paths; the notice of a first compilation is dropped. ``--write`` stores the outputs.
The releases' tutorials are kept as ``.txt`` files, with one cell after each ``# %%``. One whose
code is that of today's notebook is skipped, since that notebook is run anyway.
"""

import os
import re
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]
COMPILING = re.compile(r"(tucker_manifold: compiling .*\n)+")
# The first release's tutorials show an unpruned fit that bursts have spoiled, and it says so.
SPOILED = re.compile(r".*FitWarning: The fit predicts held-out cells no better.*\n  plain = .*\n")
# The kernel must import this checkout, whichever copy is installed.
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), os.getenv("PYTHONPATH")]))


def read(path):
    if path.suffix == ".ipynb":
        return nbformat.read(path, 4)
    cells = path.read_text("utf-8").split("# %%\n")[1:]
    return nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])


def code(path):
    return [cell.source.strip() for cell in read(path).cells if cell.cell_type == "code"]


given = [Path(argument) for argument in sys.argv[1:] if argument != "--write"]
for path in given or sorted(ROOT.glob("tutorials/*.ipynb")):
    today = ROOT / f"tutorials/{path.stem}.ipynb"
    if path.suffix == ".txt" and today.exists() and code(path) == code(today):
        print(f"{path.name}: the same code as today's", flush=True)
        continue
    notebook, began = read(path), time.perf_counter()
    metadata = dict(notebook.metadata)
    client = NotebookClient(notebook, timeout=300, record_timing=False, coalesce_streams=True)
    # Jupyter starts a notebook in its own folder, and the tutorials find their data from there.
    client.execute(cwd=path.parent if path.suffix == ".ipynb" else ROOT / "tutorials")
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") != "stderr":
                continue
            text = COMPILING.sub("", output.text)
            if SPOILED.sub("", text) if path.suffix == ".txt" else text:
                sys.exit(f"{path.name} wrote to standard error:\n{output.text}")
            cell.outputs = [other for other in cell.outputs if other is not output]
    if "--write" in sys.argv and path.suffix == ".ipynb":
        notebook.metadata = metadata
        nbformat.write(notebook, path)
    print(f"{path.name}: {time.perf_counter() - began:.0f} s", flush=True)

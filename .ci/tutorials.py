"""Run the tutorials: ``python .ci/tutorials.py [--write] [NOTEBOOK ...]``.

A notebook fails if a cell raises or writes to standard error, where warnings go with
their local paths. ``--write`` stores the outputs.
"""

import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

given = [Path(argument) for argument in sys.argv[1:] if argument != "--write"]
for path in given or sorted(Path(__file__).parents[1].glob("tutorials/*.ipynb")):
    notebook, began = nbformat.read(path, 4), time.perf_counter()
    metadata = dict(notebook.metadata)
    NotebookClient(notebook, timeout=300, record_timing=False, coalesce_streams=True).execute()
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                sys.exit(f"{path.name} wrote to standard error:\n{output.text}")
    if "--write" in sys.argv:
        notebook.metadata = metadata
        nbformat.write(notebook, path)
    print(f"{path.name}: {time.perf_counter() - began:.0f} s", flush=True)

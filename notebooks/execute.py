"""Run the notebooks and save their outputs. With ``--small``, run on less data and save nothing."""

import os
import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).parent


def execute(path, small):
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, record_timing=False, resources={"metadata": {"path": HERE}}).execute()
    if not small:
        # Warnings start with the path of the file that raised them, which is of no use to readers.
        for output in (output for cell in notebook.cells for output in cell.get("outputs", ())):
            if output.output_type == "stream":
                output.text = re.sub(r"^/\S+:\d+: ", "", output.text, flags=re.MULTILINE)
        nbformat.write(notebook, path)


if __name__ == "__main__":
    small = "--small" in sys.argv
    os.environ["SMALL"] = "1" if small else ""
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for path in [arg for arg in sys.argv[1:] if arg != "--small"] or sorted(HERE.glob("*.ipynb")):
        execute(path, small)

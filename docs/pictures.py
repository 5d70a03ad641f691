"""Run the notebooks in place, and redraw the README's pictures. `make pictures` calls this."""

import base64
import contextlib
import runpy
from pathlib import Path

import nbclient
import nbformat

ROOT = Path(__file__).resolve().parents[1]
PICTURES = ROOT / "docs" / "pictures"

with contextlib.chdir(PICTURES):
    runpy.run_path(str(ROOT / "examples" / "demo.py"))

for path in sorted(ROOT.glob("notebooks/*.ipynb")):
    notebook = nbformat.read(path, 4)
    nbclient.execute(notebook, record_timing=False, coalesce_streams=True)
    for cell in notebook.cells:
        if cell.cell_type == "code":  # A progress bar is no part of a result.
            cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
        if "gallery" in cell.metadata.get("tags", []):
            picture = base64.b64decode(cell.outputs[-1].data["image/png"])
            (PICTURES / f"{path.stem}.png").write_bytes(picture)
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)

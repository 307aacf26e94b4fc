import json
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from tests import warm

NOTEBOOK = Path(__file__).parents[2] / "examples/tour.ipynb"


def test_a_run_and_a_classification_display_themselves(tmp_path, monkeypatch):
    for name in ("IPYTHONDIR", "JUPYTER_PATH", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "jupyter"))
    (kernel := tmp_path / "jupyter/kernels/python3").mkdir(parents=True)
    line = [warm.python(), "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (kernel / "kernel.json").write_text(json.dumps({"argv": line, "display_name": "warm"}))
    notebook = nbformat.read(NOTEBOOK, 4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs for cell in cells), "Clear the outputs before committing."

    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    run, scores, builtin, own = (cell.outputs[-1].data for cell in cells)
    assert "<iframe" in run["text/html"] and "Macro-F1" in run["text/html"]
    before, after = map(float, scores["text/plain"].strip("()").split(","))
    assert after > before + 0.3
    assert "<p><b>AFIB</b>" in builtin["text/html"]
    assert "Synthetic model" in own["text/html"]

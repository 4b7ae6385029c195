"""Every notebook of examples/ runs from top to bottom, in a copy of that folder."""

import pytest
from pages import ROOT, copy_examples

NOTEBOOKS = sorted(ROOT.glob("examples/*.ipynb"))
pytestmark = pytest.mark.slow


def test_there_is_a_notebook():
    assert NOTEBOOKS


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_runs(notebook, tmp_path, monkeypatch):
    import nbformat
    from jupyter_client import AsyncKernelManager
    from jupyter_client.kernelspec import KernelSpecManager
    from nbclient import NotebookClient

    copy_examples(tmp_path)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    # With no folders to look in, the only kernel is this Python.
    manager = AsyncKernelManager(ip="127.0.0.1", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    no_exceptions = {"force_raise_errors": True, "skip_cells_with_tag": ""}  # whatever a cell's tags say
    client = NotebookClient(nbformat.read(notebook, 4), manager, timeout=1800, startup_timeout=300, **no_exceptions)
    client.execute(cwd=tmp_path / "examples", cleanup_kc=True)

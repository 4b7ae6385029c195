import subprocess
import sys


def test_help_needs_no_heavy_import_and_importing_changes_no_setting():
    script = """
import os, sys
from jaxpolio.cli.main import run
assert run(["ensemble", "--help"]) == 0 and run(["ensemble", "sir", "--members", "-1"]) == 2
assert not {"jax", "numpy", "pandas"} & set(sys.modules)
import jax, jax.extend.core  # on JAX 0.10.1, this adds an option of its own
before, settings = dict(os.environ), dict(jax.config.values)
from jaxpolio import *
assert dict(os.environ) == before and dict(jax.config.values) == settings
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)

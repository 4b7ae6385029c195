"""What a result records of its making: the files that repeat the run, the versions, and an identity."""

import hashlib
import importlib.metadata
import platform
import re
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxpolio
from jaxpolio.core.model import Model
from jaxpolio.data.files import json_text
from jaxpolio.ensembles.folder import parquet_bytes
from jaxpolio.ensembles.plan import Plan
from jaxpolio.ensembles.sampling import Listed
from jaxpolio.models import model_file
from jaxpolio.studies.files import study_text
from jaxpolio.studies.fitted import SavedFit

NO_FILE = '# The model was made in Python. Save it in a file, and add a first line: model = "that_file.py"\n'


def versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in ("jax", "numpy", "scipy")}
    return {"jaxpolio": jaxpolio.__version__, "python": platform.python_version()} | libraries


def repeating_files(study: dict[str, Any], plan: Plan, saved: SavedFit | None) -> dict[str, Any]:
    """`study.toml`, with copies of the model file and the table, so that later edits cannot change what it repeats."""
    files: dict[str, Any] = {}
    if study["model"] and (file := model_file(study["model"])):
        files["model.py"], study = file[0].read_bytes(), study | {"model": f"model.py:{file[1]}"}
    if saved:
        files["fit.json"], study = json_text(saved.document), study | {"fit": "fit.json"}
    if isinstance(plan.source, Listed):
        table = pd.DataFrame(plan.source.values.T, columns=list(plan.source.names))
        files["table.parquet"], study = parquet_bytes(table), study | {"table": "table.parquet"}
    return files | {"study.toml": ("" if study["model"] else NO_FILE) + study_text(study)}


def identity(study: dict[str, Any], model: Model, plan: Plan) -> str:
    """Two runs with one identity give the same members, so one may finish what the other began."""
    network = model._network
    with jax.enable_x64(True):
        traced = jax.make_jaxpr(network.rates)(
            0.0, (0.0,) * len(model.compartments), dict.fromkeys(model.parameters, 0.0)
        )
    equations = re.sub(r"0x[0-9a-f]+", "", str(traced)), network.links, network.infected, model._moves, model._eliminate
    digest = hashlib.sha256(
        repr((study | {"model": None}, equations, plan.kernel, plan.platform, jaxpolio.__version__)).encode()
    )
    tables = [plan.source.values] if isinstance(plan.source, Listed) else [plan.source.pilot()]
    for array in (*traced.consts, *plan.course.grid, plan.band_centre, plan.outcome_centre, *tables):
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()

"""What a result records of its making: the files that repeat the run, the versions, and an identity."""

import hashlib
import importlib.metadata
import platform
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import jaxpolio
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.values import network_of
from jaxpolio.ensembles.plan import Plan
from jaxpolio.ensembles.summaries import Summary
from jaxpolio.sampling.sources import Listed
from jaxpolio.storage.folders import parquet_bytes
from jaxpolio.storage.study_files import study_text
from jaxpolio.studies.fitted import SavedFit
from jaxpolio.support.documents import json_text
from jaxpolio.support.files import model_file

NO_FILE = '# The model was made in Python. Save it in a file, and add a first line: model = "that_file.py"\n'


class Origin(NamedTuple):
    """Two runs with one identity give the same members, so one may finish what the other began.

    The other fields tell a user why two identities differ.
    """

    identity: str
    equations: str  # a digest, which holds only between equal versions
    versions: dict[str, str]
    machine: dict[str, str]


def versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in ("jax", "numpy", "scipy")}
    return {"jaxpolio": jaxpolio.__version__, "python": platform.python_version()} | libraries


def repeating_files(study: dict[str, Any], plan: Plan, saved: SavedFit | None) -> dict[str, bytes]:
    """`study.toml`, with copies of the model file and the table, so that later edits cannot change what it repeats."""
    files: dict[str, bytes] = {}
    if study["model"] and (file := model_file(study["model"])):
        files["model.py"], study = file[0].read_bytes(), study | {"model": f"model.py:{file[1]}"}
    if saved:
        files["fit.json"], study = json_text(saved.document).encode(), study | {"fit": "fit.json"}
    if isinstance(plan.source, Listed):
        table = pd.DataFrame(plan.source.values.T, columns=list(plan.source.names))
        files["table.parquet"], study = parquet_bytes(table), study | {"table": "table.parquet"}
    text = ("" if study["model"] else NO_FILE) + study_text(study)
    return files | {"study.toml": text.encode()}


def origin_of(study: dict[str, Any], model: Model, plan: Plan) -> Origin:
    from llvmlite.binding import get_host_cpu_name

    equations = _equations(model)
    layout = jaxpolio.__version__, plan.block, Summary._fields
    # The pilot's results stand for all else that could change a member's bits.
    members = plan.source.values if isinstance(plan.source, Listed) else plan.source.pilot()
    identity = _digest(
        (study | {"model": None}, equations, plan.kernel, plan.platform, layout),
        [*plan.tuning.grid, plan.band_centre, plan.outcome_centre, members],
    )
    machine = {"processor": get_host_cpu_name(), "kernel": plan.kernel, "device": plan.platform or "host"}
    return Origin(identity, equations, versions(), machine)


def _equations(model: Model) -> str:
    network = network_of(model)
    with jax.enable_x64(True):
        traced = jax.make_jaxpr(network.rates)(
            0.0, (0.0,) * len(model.compartments), dict.fromkeys(model.parameters, 0.0)
        )
    text = re.sub(r"0x[0-9a-f]+", "", str(traced))
    roles = network.infected, network.continuous, definition_of(model).eliminate
    return _digest((text, network.links, roles, definition_of(model).moves), traced.consts)


def _digest(values: tuple[object, ...], arrays: Iterable[ArrayLike]) -> str:
    digest = hashlib.sha256(repr(values).encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()

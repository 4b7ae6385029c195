"""A model by its built-in name, or from a user's Python file."""

import contextlib
import dataclasses
import importlib
import os
import runpy
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path

import jax

from jaxpolio.core.model import Model, definition_of, with_definition
from jaxpolio.support.errors import InputError, match_name, unknown_name
from jaxpolio.support.files import model_file
from jaxpolio.tables.references import tables_beside

BUILT_IN = ("sir", "seiv", "seiv-logistic", "seiv-immigration", "outbreak", "endgame", "nigeria-north")

_neighbours: set[str] = set()  # the modules that the last model file imported from its own folder


def load_model(name: str | os.PathLike[str], preset: str | None = None) -> Model:
    """A built-in model, or the `model` of a Python file (`file.py:name` for another variable). The file is run."""
    source = match_name(os.fspath(name), BUILT_IN)
    if source in BUILT_IN:
        module = importlib.import_module(f"{__package__}.{source.replace('-', '_')}")
        model = _from_source(module.model, source)
    elif file := model_file(source):
        model = _run_file(*file)
    else:
        raise InputError(f"{unknown_name('model', source, BUILT_IN)} Or give a .py file or a .toml study.")
    return model if preset is None else model.with_preset(preset)


def _from_source(model: Model, source: str, tables: Mapping[str, Path] | None = None) -> Model:
    definition = dataclasses.replace(definition_of(model), source=source, tables=tuple((tables or {}).items()))
    return with_definition(model, definition)


@contextlib.contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    """Lets a file import its neighbours, as a script can. It gets its own, although another's had the same names."""
    for name in [name for name in sys.modules if name.partition(".")[0] in _neighbours]:
        del sys.modules[name]
    _neighbours.clear()
    before = set(sys.modules)
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        _neighbours.update(name for name in set(sys.modules) - before if _lies_in(folder, sys.modules[name]))


def _lies_in(folder: Path, module: object) -> bool:
    spec = getattr(module, "__spec__", None)
    if not spec:
        return False
    places = spec.submodule_search_locations or [spec.origin or ""]
    return any(Path(place).parent == folder for place in places)


def _run_file(path: Path, variable: str) -> Model:
    if not path.is_file():
        raise InputError(f"The model file {path} does not exist. Check the path.")
    folder = path.resolve().parent
    try:
        # In float32, a jnp.array at the top of the file would keep only 7 digits.
        with _importing_from(folder), tables_beside(folder) as tables, jax.enable_x64(True):
            names = runpy.run_path(str(path), run_name="jaxpolio_user_model")
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except Exception as error:
        raise ModelFileError(path, error) from error
    found = [key for key, value in names.items() if isinstance(value, Model)]
    if variable not in found:
        remedy = f"Name one of its models, as in {path}:{found[0]}." if found else f"Add `{variable} = jp.Model(...)`."
        raise InputError(f"{path} has no model named {variable!r}. {remedy}")
    model = _from_source(names[variable], f"{path.resolve()}:{variable}", tables)
    if model.name == "model":
        model.name = path.stem
    return model


class ModelFileError(InputError):
    """An exception in a user's own file, with just the part of the traceback that lies in that file."""

    def __init__(self, path: Path, error: Exception) -> None:
        import traceback

        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        lines = traceback.format_list(frames) + traceback.format_exception_only(error)
        super().__init__(f"The model file {path} failed:\n{''.join(lines).rstrip()}")

"""`load_result`: a finished result folder, opened again."""

from typing import TYPE_CHECKING, cast

from jaxpolio.ensembles.result import Ensemble
from jaxpolio.ensembles.scenarios_result import Scenarios
from jaxpolio.storage.result_folders import holds_scenarios, open_folder, open_scenarios
from jaxpolio.support.files import PathLike, user_path

if TYPE_CHECKING:

    class Loaded(Ensemble, Scenarios):  # type: ignore[misc]
        """Only the folder says which of the two it is, so an editor offers the attributes of both."""


def load_result(folder: PathLike) -> "Loaded":
    """Open a finished result folder, after checking every part. No code is run.

    Args:
        folder: The `out` of an ensemble, with scenarios or without.

    Returns:
        What `ensemble` returned.
    """
    path = user_path(folder)
    result = Scenarios(open_scenarios(path)) if holds_scenarios(path) else Ensemble(open_folder(path))
    return cast("Loaded", result)


load = load_result

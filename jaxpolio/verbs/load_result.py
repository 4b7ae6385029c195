"""`load_result`: a finished result folder, opened again."""

from jaxpolio.results.ensemble_summary import Ensemble
from jaxpolio.results.scenarios import Scenarios
from jaxpolio.storage.finished_folders import open_folder
from jaxpolio.storage.scenario_folders import holds_scenarios, open_scenarios
from jaxpolio.support.files import PathLike, user_path


def load_result(folder: PathLike) -> Ensemble | Scenarios:
    """Open a finished result folder, after checking every part. No code is run.

    Args:
        folder: The `out` of an ensemble, with scenarios or without.

    Returns:
        What `ensemble` returned.
    """
    path = user_path(folder)
    return Scenarios(open_scenarios(path)) if holds_scenarios(path) else Ensemble(open_folder(path))


load = load_result

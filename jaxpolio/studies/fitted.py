"""A saved fit in a model's place: the model with its estimates, from which an ensemble also draws."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxpolio.core.model import definition_of
from jaxpolio.core.values import own_keys, own_name
from jaxpolio.results.base import Result
from jaxpolio.storage.study_files import check_version
from jaxpolio.studies.configuring import ConfiguredModel, new_shares, prepare
from jaxpolio.studies.options import normalised
from jaxpolio.support.errors import InputError, number, respelled
from jaxpolio.support.files import read_bytes


class SavedFit(NamedTuple):
    document: dict[str, Any]
    model: Any  # what the fit itself names, for an ensemble that names no other

    @property
    def observe(self) -> str:
        return str(self.document["observe"])

    @property
    def doubts(self) -> list[str]:
        """The fit's warnings that bear on its estimates."""
        return [message for message in self.document["warnings"] if "overdispersion" not in message]


def _is_fit(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        return Path(source).suffix.lower() == ".json" or (Path(source) / "result.json").is_file()
    return isinstance(source, Result)


def saved_fit(model: Any, fit: Any) -> SavedFit | None:
    """The fit that `fit` names, or that stands in the model's place."""
    if fit is None and not _is_fit(model):
        return None
    source = model if fit is None else fit
    if isinstance(source, Result):
        document, path = source.to_dict(), Path("The result")
    else:
        path = Path(source) / "result.json" if Path(source).is_dir() else Path(source)
        try:
            document = json.loads(read_bytes(path))
        except (json.JSONDecodeError, UnicodeError) as error:
            raise InputError(
                f"{path} is not JSON ({error}). Give the file of `jaxpolio fit --out fit.json`."
            ) from error
    if not isinstance(document, dict) or not {"posterior", "estimates", "study", "observe", "warnings"} <= set(
        document
    ):
        raise InputError(f"{path} is no single fit. Give the file of `jaxpolio fit --out fit.json`, made without --by.")
    check_version(path, document.get("format_version"))
    return SavedFit(document, getattr(source, "model", None) or document["study"].get("model"))


def setup_of(model: Any, options: Mapping[str, Any]) -> ConfiguredModel:
    """The model after its options. With a fit, their values go on top of its own, and their campaigns are added."""
    if not (saved := saved_fit(model, options.get("fit"))):
        return prepare(model, options)
    study, source = saved.document["study"], saved.model if _is_fit(model) else model
    if source is None:
        raise InputError("This fit's model was made in Python. Give that model, and the fit with --fit.")
    fitted = study | {"campaign": normalised("campaign", study.get("campaign") or []), "preset": None}
    configured = prepare(source, fitted)
    start, preset = (
        configured.calendar.start,
        options.get("preset") and respelled(options["preset"], configured.model.presets),
    )
    if preset not in (None, study.get("preset")) or str(options.get("start") or start) != str(start):
        raise InputError("A fit has its own preset and start. Leave those options out, and change values with --set.")

    shares = new_shares(configured.model, options)

    def is_fitted(when: Any, share: Any) -> bool:
        """The study in a forecast's folder lists the fit's own campaigns too."""
        share = (
            own_name(configured.model, share, shares)
            if str(share).isidentifier()
            else number("A campaign's share", share)
        )
        return (configured.calendar.time("A campaign's time", when), share) in definition_of(configured.model).campaigns

    added = [each for each in options.get("campaign") or () if not is_fitted(*each)]
    values = own_keys(configured.model, options.get("set") or {}, shares)
    changes = {"set": study["set"] | values, "campaign": fitted["campaign"] + added}
    configured = prepare(source, fitted | changes)
    configured.model.until = study["until"]
    return configured._replace(preset=study.get("preset"))

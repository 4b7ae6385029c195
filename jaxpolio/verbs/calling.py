"""What every convenient call does around its own work: read the study, check the options, deliver the result."""

import functools
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec, TypedDict, TypeVar

from jaxpolio.results.base import Result, check_figure, check_out
from jaxpolio.storage.study_files import read_study, study_path
from jaxpolio.studies.options import COMMON, OPTIONS, OUTPUT, normalised
from jaxpolio.support.errors import InputError, unknown, warn
from jaxpolio.support.files import check_free
from jaxpolio.support.waiting import waiting

PathLike = str | os.PathLike[str]
Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned", bound=Result)


class Output(TypedDict, total=False):
    out: PathLike | None
    plot: PathLike | None
    overwrite: bool


class Setting(TypedDict, total=False):
    preset: str | None
    fit: Any
    set: Mapping[str, Any] | None
    campaign: Mapping[Any, Any] | Sequence[Any] | None
    start: Any
    time_unit: str | None


class Common(Setting, Output):
    pass


def verb(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Let `function` take a study in place of its model. Keywords override the study, and arrive checked."""
    parameters = inspect.signature(function).parameters
    positional = [name for name, each in parameters.items() if each.kind is each.POSITIONAL_OR_KEYWORD]
    own = [name for name, each in parameters.items() if each.kind is not each.VAR_KEYWORD]
    known = [*own, *OUTPUT, *(COMMON if "model" in own else ())]

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if len(arguments) > len(positional):
            raise TypeError(f"{function.__name__}() takes {', '.join(positional)}, and all else by keyword")
        given = dict(zip(positional, arguments, strict=False)) | keywords
        options, path = merged_options(given, known), study_path(given.get("model"))
        if path and "file" not in known and "fit" not in options and "file" in read_study(path):
            raise InputError(
                f"{path.name} holds only starting values for a fit to its case file. Run `jaxpolio fit` on it with "
                "--out fit.json, and then add --fit fit.json here. `jaxpolio report` does both."
            )
        out, plot, overwrite = (options.get(name) for name in OUTPUT)
        if plot:
            check_figure(plot)
            check_free(plot, bool(overwrite))
        # A verb that names `out` itself writes as it goes.
        if out and "out" not in own:
            check_out(out, bool(overwrite))
        with waiting("working"):
            result = function(**options)  # type: ignore[call-arg]
        if out and "out" not in own:
            result.save(out, overwrite=bool(overwrite))
        if plot:
            result.plot(plot, overwrite=bool(overwrite))
        for message in result.warnings:
            warn(message)
        return result

    return call


def merged_options(given: dict[str, Any], known: list[str]) -> dict[str, Any]:
    """The `known` options of the study, if the model is one, under those that were given."""
    options = {}
    for name, value in given.items():
        keyword = "from_" if name == "from" else name
        if keyword not in known:
            raise InputError(f"{unknown('option', name, known)} A model's values go in set={{'name': value}}.")
        if value is not None:
            options[keyword] = normalised(keyword.rstrip("_"), value) if keyword.rstrip("_") in OPTIONS else value
    if "model" not in known:
        return options
    from jaxpolio.studies.layers import check_shares, overlaid  # late, since they need JAX and `data` does not

    study = {}
    if path := study_path(options.get("model")):
        study = {"from_" if key == "from" else key: value for key, value in read_study(path).items()}
        options["model"] = study["model"]
        if "file" in study and (options.get("fit") or study.get("fit")):
            # This is the study that was fitted: the fit has its values and campaigns, with estimates for the starts.
            study = {key: value for key, value in study.items() if key not in ("set", "campaign", "file")}
    options = overlaid({name: value for name, value in study.items() if name in known}, options)
    if not options.get("scenarios") or "file" in known:  # an ensemble checks each scenario instead
        check_shares(options, study)
    return options

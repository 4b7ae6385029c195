"""What every verb does around its own work: check the keywords, read the study, and deliver the result.

It also gives a verb its signature and help text, and tells an editor which result a call returns.
"""

import contextlib
import dataclasses
import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, ParamSpec, Protocol, TypeVar, cast, overload

from jaxpolio.options.declaring import (
    Group,
    Option,
    Options,
    Unused,
    check_same,
    checked_keywords,
    declared_options,
    given_names,
)
from jaxpolio.options.diagnostics import unused_warnings
from jaxpolio.options.groups import ModelSettings, Output, ReportHeading
from jaxpolio.options.kinds import CAMPAIGNS, NAMES, PAIRS
from jaxpolio.options.signatures import OPTIONS, FitOptions, ForecastOptions, ReadCasesOptions, ReportOptions
from jaxpolio.results.base import Result, check_out, figure_path
from jaxpolio.support.devices import on_cpu
from jaxpolio.support.diagnostics import Diagnostic, warn, warnings_in, with_code
from jaxpolio.support.files import atomic_writes, check_writable
from jaxpolio.support.progress import waiting

Keywords = ParamSpec("Keywords")
Returned = TypeVar("Returned", bound=Result)

Few = ParamSpec("Few")
More = ParamSpec("More")
All = ParamSpec("All")
First = TypeVar("First", covariant=True)
Second = TypeVar("Second", covariant=True)
Last = TypeVar("Last", covariant=True)


def verb(
    options: Callable[Keywords, Group],
    saves_itself: bool = False,
    unused: Callable[[Group, Any], Iterable[Unused]] | None = None,
    from_study: type[Group] | None = None,
) -> Callable[[Callable[[Group], Returned]], Callable[Keywords, Returned]]:
    """Turns a function of one class of options into the public call, which has that class's own signature.

    So an editor, `help` and the call itself all know each option from its one declaration. `unused` takes the options
    and the result, and says which options had no effect. Those of them that were given are named in a warning.
    `from_study` is a subclass of the options, for a verb that reads more of a study's keys than it has keywords.
    """
    cls = cast(type[Group], options)

    def decorate(function: Callable[[Group], Returned]) -> Callable[Keywords, Returned]:
        @functools.wraps(function)
        def call(*arguments: object, **keywords: object) -> Returned:
            checked = _keywords(function.__name__, cls, arguments, keywords)
            with contextlib.nullcontext() if cls is ReadCasesOptions else on_cpu():  # that one needs no JAX
                given = _options_of(from_study or cls, checked)
                output = given.narrowed(Output, **{"out": None} if saves_itself else {})
                _check_output(output, _exports_of(given))
                # All of a call's files are written, or none. An ensemble's chunks cannot wait for its end.
                with contextlib.nullcontext() if saves_itself else atomic_writes():
                    with waiting("working"):
                        result = function(given)
                    result.diagnostics = _with_warnings_of_fit(given, result.diagnostics)
                    about_call = _unused_warnings(given, checked, unused(given, result) if unused else ())
                    _write_outputs(result, output)
                # Added after saving, so that whatever goes on from a saved fit does not repeat them.
                result.diagnostics += about_call
            warn(*warnings_in(result.diagnostics))
            return result

        _add_help(call, cls)
        return cast(Callable[Keywords, Returned], call)

    return decorate


def _keywords(
    name: str, cls: type[Options], arguments: Sequence[object], given: Mapping[str, object]
) -> dict[str, object]:
    """Check a call's arguments, and return them all by name."""
    positional = [each for each in declared_options(cls).values() if each.positional]
    names = [each.keyword for each in positional]
    if len(arguments) > len(names):
        raise TypeError(f"{name}() takes {', '.join(names)}, and all else by keyword")
    for each, value in zip(positional, arguments, strict=False):
        check_same(each, [value, given.get(each.keyword)])
    named = {name: value for name, value in given.items() if value is not None or name not in names}
    keywords = checked_keywords(cls, {**dict(zip(names, arguments, strict=False)), **named})
    if positional[0].default is dataclasses.MISSING and not {names[0], "model"} & set(keywords):
        raise TypeError(f"{name}() is missing its first argument, {names[0]}")
    return keywords


def _options_of(cls: type[Group], keywords: Mapping[str, object]) -> Group:
    if not issubclass(cls, ModelSettings):
        return cls(**keywords)
    from jaxpolio.studies.layers import resolve_options  # late, since it needs JAX and `read_cases` does not

    return resolve_options(cls, keywords)


def _exports_of(options: Options) -> tuple[str, ...]:
    """The suffixes of the files in which a single posterior can write its draws."""
    if not isinstance(options, FitOptions | ForecastOptions) or options.by is not None:
        return ()
    has_posterior = isinstance(options, ForecastOptions) or options.wants_posterior or options.stochastic
    return (".parquet", ".nc") if has_posterior else ()


def _check_output(output: Output, exports: tuple[str, ...]) -> None:
    """Refuse paths that cannot be written, before any work is done."""
    if output.plot:
        check_writable(figure_path(output.plot), output.overwrite)
    if output.out:
        check_out(Path(output.out), output.overwrite, exports)


def _write_outputs(result: Result, output: Output) -> None:
    if output.out:
        result.save(output.out, overwrite=output.overwrite)
    if output.plot:
        result.plot(output.plot, overwrite=output.overwrite)


def _with_warnings_of_fit(options: Options, said: Sequence[Diagnostic]) -> list[Diagnostic]:
    """A result's diagnostics, with what any call that goes on from a saved fit must say of it. A misfit is first."""
    source = getattr(options, next(iter(declared_options(type(options)))))
    if not isinstance(options, ModelSettings) or source is None:
        return list(said)
    # Imported here, so that the command line's help does not wait for JAX.
    from jaxpolio.studies.configuration import dropped_campaign_warnings, saved_fit

    if not (saved := saved_fit(source, options)):
        return list(said)
    from jaxpolio.observation.misfit import misfit_first

    # A forecast and a report check the fit again, since they may have drawn another posterior.
    inherited = [] if isinstance(options, ForecastOptions | ReportOptions) else saved.record.diagnostics
    needed = [*with_code(inherited, "misfit"), *dropped_campaign_warnings(source, options)]
    # The result may have passed one on already, behind a prefix.
    missing = [each for each in needed if not any(other.message.endswith(each.message) for other in said)]
    return misfit_first([*said, *missing])


def _unused_warnings(options: Options, keywords: Mapping[str, object], own: Iterable[Unused]) -> list[Diagnostic]:
    """Warn of the call's `keywords` and study's keys that had no effect. `own` are those that the verb found."""
    known, unused = declared_options(type(options)), list(own)
    first = next(iter(known))
    study_keys: Mapping[str, object] = {}
    if isinstance(options, ModelSettings) and (source := getattr(options, first)) is not None:
        from jaxpolio.verbs.unused_settings import study_named, unused_settings  # late, as `layered` is

        study = study_named(keywords.get("model", keywords.get(first)))
        study_keys = study.keywords
        unused += unused_settings(source, options, study)
    if first != "model" and "model" in keywords:
        unused.append(Unused([first], "model takes its place. Give only one of the two."))
    if not any(getattr(options, name, None) for name in ("out", "plot", "hub")):
        unused.append(Unused(["overwrite"], "no file is written. Add --out, or leave out --overwrite."))
    empty = [name for name, value in keywords.items() if isinstance(value, str) and not value]
    # An empty value clears a study's, and a page may well have no title.
    empty = [name for name in empty if name not in {*study_keys, *declared_options(ReportHeading)}]
    unused.append(Unused(empty, "the value is empty. Give one, or leave the option out."))
    in_force = {name: value for name, value in study_keys.items() if name not in keywords or known[name].kind is PAIRS}
    in_study = given_names(in_force, {each.keyword: each for each in OPTIONS.values()})
    return unused_warnings(unused, given_names(keywords, known), in_study)


def _add_help(call: Callable[..., object], cls: type[Options]) -> None:
    """Give a verb the signature of its options, and list them in its docstring before "Returns:"."""
    options, returned = list(declared_options(cls).values()), call.__annotations__["return"]
    signature = inspect.Signature([_parameter(each) for each in options], return_annotation=returned)
    call.__signature__ = signature  # type: ignore[attr-defined]
    call.__annotations__ = {"return": returned}
    about, heading, rest = inspect.cleandoc(call.__doc__ or "").partition("Returns:")
    call.__doc__ = "\n".join([f"{about}Args:", *map(_argument, options), "", heading + rest])


def _parameter(option: Option) -> inspect.Parameter:
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD if option.positional else inspect.Parameter.KEYWORD_ONLY
    default = inspect.Parameter.empty if option.default is dataclasses.MISSING else option.default
    annotation = (
        option.annotation if isinstance(option.annotation, str) else inspect.formatannotation(option.annotation)
    )
    without_modules = re.sub(r"\b(\w+\.)+", "", annotation)
    return inspect.Parameter(option.keyword, kind, default=default, annotation=without_modules)


def _argument(option: Option) -> str:
    form = ""
    if option.kind in (PAIRS, CAMPAIGNS):
        key, value = re.split("[=:]", option.placeholder)
        form = f"A dict, {{{key}: {value}}}. "
    elif option.kind is NAMES:
        form = "A list. "
    return textwrap.fill(
        f"{option.keyword}: {form}{option.help}", 100, initial_indent=" " * 4, subsequent_indent=" " * 8
    )


class Overloaded(Protocol[Few, First, More, Second, All, Last]):
    @overload
    def __call__(self, *arguments: Few.args, **keywords: Few.kwargs) -> First: ...
    @overload
    def __call__(self, *arguments: More.args, **keywords: More.kwargs) -> Second: ...
    @overload
    def __call__(self, *arguments: All.args, **keywords: All.kwargs) -> Last: ...


def returning(
    first: type[First], given_only: Callable[Few, Options], *, otherwise: type[Last]
) -> Callable[[Callable[All, Result]], Overloaded[Few, First, Few, First, All, Last]]:
    """Tell an editor that a verb returns `first` for the options `given_only`. It does nothing at run time."""
    return lambda call: call  # type: ignore[return-value]


def returning_one_of(
    first: type[First],
    given_only: Callable[Few, Options],
    second: type[Second],
    given_no_more: Callable[More, Options],
    *,
    otherwise: type[Last],
) -> Callable[[Callable[All, Result]], Overloaded[Few, First, More, Second, All, Last]]:
    """As `returning`, for a verb with three kinds of result."""
    return lambda call: call  # type: ignore[return-value]

"""From a verb's options to a command, which makes the Python call and prints its result."""

import dataclasses
import functools
import gc
import sys
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import click

import jaxpolio
from jaxpolio.options.declaring import Option, Options, check_same, checked_keywords, declared
from jaxpolio.options.diagnostics import unused_warnings
from jaxpolio.options.kinds import CAMPAIGNS, FLAG, OBSERVED, PAIRS, TRUTH
from jaxpolio.options.own import AHEAD
from jaxpolio.options.unused import Unused, given_names
from jaxpolio.support.diagnostics import JaxpolioWarning
from jaxpolio.support.documents import json_text
from jaxpolio.support.errors import ComputationError

if TYPE_CHECKING:
    from jaxpolio.results.base import Result


class Command(NamedTuple):
    name: str
    function: str  # its name in the package, which imports it only when it is called
    options: type[Options]
    about: str
    example: str
    flags: Collection[str] | None = None  # where only some of the options have one
    required: Collection[str] = ()
    always: Mapping[str, object] = {}  # keywords of every call
    only_saved: Sequence[str] = ()  # options for what a Python result holds, but a command can only write to `out`


def click_command(command: Command) -> click.Command:
    options = declared(command.options).values()
    flags = [each for each in options if each.has_flag and not each.positional]
    if command.flags is not None:
        flags = [each for each in flags if each.keyword in command.flags]
    parameters = [
        *(
            click.Argument([each.keyword], required=each.default is dataclasses.MISSING)
            for each in options
            if each.positional
        ),
        *(_flag(each, each.keyword in command.required) for each in flags),
        click.Option(["--json"], is_flag=True, help="Print one JSON document in place of the tables."),
    ]
    return click.Command(
        command.name,
        callback=functools.partial(_carry_out, command),
        params=parameters,
        help=command.about,
        epilog=f"\b\nExample:\n  jaxpolio {command.example}",
    )


def _flag(option: Option, required: bool) -> click.Option:
    names = [f"--{option.key.replace('_', '-')}", option.keyword]
    if option.kind in (FLAG, TRUTH):
        return click.Option(names, is_flag=True, default=None, help=option.help)
    words = option.help + (" Repeatable." if option.kind in (PAIRS, CAMPAIGNS, OBSERVED) else "")
    if option.default not in (None, (), "") and (option.default or option.kind is not AHEAD):  # 0 is no forecast
        parts = option.default if isinstance(option.default, tuple) else [option.default]
        words += f" [default: {','.join(map(str, parts))}]"
    # Every flag collects its values, since click would otherwise keep only the last.
    callback = None if option.kind.repeatable else lambda _, __, values: _single_value(option, values)
    return click.Option(
        names, metavar=option.placeholder, multiple=True, callback=callback, required=required, help=words
    )


def _single_value(option: Option, values: Sequence[str]) -> str | None:
    check_same(option, values)
    return values[0] if values else None


def _carry_out(command: Command, /, json: bool, **given: object) -> None:
    # Checked here too, so that a mistyped value is named before the heavy imports.
    keywords = checked_keywords(command.options, {name: value for name, value in given.items() if value != ()})
    gc.disable()  # the imports make millions of lasting objects, and collecting among them is wasted time
    call = getattr(jaxpolio, command.function)
    gc.freeze()
    gc.set_threshold(100_000)  # and tracing a model makes hundreds of thousands more
    gc.enable()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxpolioWarning)
        result = call(**keywords, **command.always)
    if not keywords.get("out"):
        unsaved = Unused(command.only_saved, "the command does not print what it asks for. Add --out, to save that.")
        result.diagnostics += unused_warnings([unsaved], given_names(keywords, declared(command.options)), set())
    _print(result, json)


def _print(result: "Result", json: bool) -> None:
    click.echo(json_text(result.to_dict()) if json else result._text(warnings=False) + "\n", nl=False)
    for message in result.warnings:
        print(f"Warning: {message}", file=sys.stderr)
    if failure := result._failure():
        raise ComputationError(failure)

"""A verb of the command line is one Python call. This turns its options into that call, and prints the result."""

import gc
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import click

import jaxpolio
from jaxpolio.studies.options import OPTIONS, normalised
from jaxpolio.support.documents import json_text
from jaxpolio.support.errors import ComputationError, JaxpolioWarning

STEPPING = ("until", "every", "dt", "tolerance", "scheme")
READING = ("sheet", "decimal", "encoding")


def _option(name: str) -> click.Option:
    kind, placeholder, words = OPTIONS[name]
    flags = [f"--{name.replace('_', '-')}", name]
    if kind == "flag":
        return click.Option(flags, is_flag=True, default=None, help=words)
    return click.Option(flags, metavar=placeholder, multiple=kind in ("pairs", "campaigns", "names"), help=words)


def command(
    name: str, function: str, arguments: str, options: Sequence[str], about: str, example: str, **always: Any
) -> click.Command:
    """`arguments` is the usage line's, such as "MODEL [FILE]". `always` is passed to the function as it is."""

    def run(json: bool, **given: Any) -> None:
        # Checked here too, so that a mistyped value is named before the heavy imports.
        given = {key: normalised(key, v) if key in OPTIONS else v for key, v in given.items() if v not in (None, ())}
        gc.disable()  # the imports make millions of lasting objects, and collecting among them is wasted time
        call = getattr(jaxpolio, function)
        gc.freeze()
        gc.enable()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxpolioWarning)
            result = call(**given, **always)
        click.echo(json_text(result.to_dict()) if json else result._text(warnings=False) + "\n", nl=False)
        for message in result.warnings:
            print(f"Warning: {message}", file=sys.stderr)
        if failure := result._failure():
            raise ComputationError(failure)

    parameters: list[click.Parameter] = [
        *(click.Argument([word.strip("[]").lower()], required=word[0] != "[") for word in arguments.split()),
        *map(_option, options),
        click.Option(["--json"], is_flag=True, help="Print one JSON document in place of the tables."),
    ]
    return click.Command(
        name, callback=run, params=parameters, help=about, epilog=f"\b\nExample:\n  jaxpolio {example}"
    )

"""What `help` shows of a verb: the signature and the arguments that follow from its options."""

import dataclasses
import inspect
import re
import textwrap
from collections.abc import Callable

from jaxpolio.options.declaring import Option, Options, declared
from jaxpolio.options.kinds import CAMPAIGNS, NAMES, PAIRS


def document(call: Callable[..., object], cls: type[Options]) -> None:
    """The arguments go before the docstring's "Returns:"."""
    options, returned = list(declared(cls).values()), call.__annotations__["return"]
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

"""For editors: which result a verb returns, by the options that a call has. Nothing here acts at run time."""

from collections.abc import Callable
from typing import ParamSpec, Protocol, TypeVar, overload

from jaxpolio.options.declaring import Options
from jaxpolio.results.base import Result

Few = ParamSpec("Few")
More = ParamSpec("More")
All = ParamSpec("All")
First = TypeVar("First", covariant=True)
Second = TypeVar("Second", covariant=True)
Last = TypeVar("Last", covariant=True)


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
    return lambda call: call  # type: ignore[return-value]


def returning_one_of(
    first: type[First],
    given_only: Callable[Few, Options],
    second: type[Second],
    given_no_more: Callable[More, Options],
    *,
    otherwise: type[Last],
) -> Callable[[Callable[All, Result]], Overloaded[Few, First, More, Second, All, Last]]:
    return lambda call: call  # type: ignore[return-value]

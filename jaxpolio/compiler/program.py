"""What the compiler is given: a loop through time, as four pure JAX functions of one instance's scalars.

    carry = start(inputs)
    for each stop:
        for each step that leads to it:
            carry = step(inputs, carry, time, length)
        carry, saved = stop(inputs, carry, marks)
    outputs = finish(inputs, carry)

An instance is one run of the loop. Instances differ in their inputs, but share their steps and stops, so a target can
run them side by side. The carry is any pytree of small arrays, and a stop's marks are a row of numbers.
"""

from collections.abc import Callable, Mapping
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax

Carry = TypeVar("Carry")
Inputs: TypeAlias = Mapping[str, jax.Array]


class Program(NamedTuple, Generic[Carry]):
    start: Callable[[Inputs], Carry]
    step: Callable[[Inputs, Carry, jax.Array, jax.Array], Carry]
    stop: Callable[[Inputs, Carry, jax.Array], tuple[Carry, list[jax.Array]]]
    finish: Callable[[Inputs, Carry], list[jax.Array]]  # the first output is 0 if the instance's results are sound


class Interface(NamedTuple):
    """What a program is called with."""

    names: tuple[str, ...]  # of every input
    varied: tuple[str, ...]  # the inputs that differ between instances
    marks: int  # of each stop
    dtype: str  # of the inputs, times and marks; saved values and outputs are converted to it

    @property
    def fixed(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name not in self.varied)

"""Exact forward derivatives of any program. Its `jvp` is as elementwise as itself, so the same kernels run it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.flows import Values
from jaxpolio.engine.program import OUTCOMES, KernelSpec, Program


def differentiated(spec: KernelSpec, program: Program) -> Program:
    """The carry gains a tangent for each input in `spec.by`, and the results gain their derivatives."""
    chosen = [[outcome.name for outcome in spec.outcomes].index(name) for name in spec.differentiated]

    def pushed(function: Callable[..., Any], values: Values, carry: Any, tangents: Any, *clock: Any) -> Any:
        def of_inputs(inputs: list[Any], carry: Any) -> Any:
            return function({**values, **dict(zip(spec.by, inputs, strict=True))}, carry, *clock)

        def along(direction: list[Any], tangent: Any) -> Any:
            return jax.jvp(of_inputs, ([values[name] for name in spec.by], carry), (direction, tangent))

        directions = [jnp.asarray(row) for row in np.eye(len(spec.by), dtype=spec.dtype)]
        return jax.vmap(along, out_axes=(None, 0))(directions, tangents)

    def stop(values: Values, both: Any, marks: Any) -> Any:
        (carry, saved), (tangents, slopes) = pushed(program.stop, values, *both, marks)
        return (carry, tangents), saved if chosen else saved + slopes

    def finish(values: Values, both: Any) -> list[Any]:
        outputs, slopes = pushed(program.finish, values, *both)
        return outputs + [slopes[OUTCOMES][index] for index in chosen]

    return Program(
        lambda values: pushed(lambda inputs, _: program.start(inputs), values, (), ()),
        lambda values, both, time, length: pushed(program.step, values, *both, time, length),
        stop,
        finish,
    )

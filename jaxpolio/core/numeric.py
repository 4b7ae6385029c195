"""The types of numbers that the packages pass to each other."""

from types import ModuleType
from typing import Any, TypeAlias

import jax
import numpy as np

# One value of one member: a float, or an array or a tracer. No union describes what JAX's operators give back.
Scalar: TypeAlias = Any
Array: TypeAlias = jax.Array | np.ndarray
Namespace: TypeAlias = ModuleType  # NumPy or jax.numpy, as the argument `xp` of code that runs on host and device alike

Z = 1.959963984540054  # the normal's 97.5% point

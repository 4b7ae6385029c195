"""The types of numbers that the packages pass to each other."""

from types import ModuleType
from typing import TypeAlias

import jax
import numpy as np

Scalar: TypeAlias = jax.Array  # one traced value of one member: a number or, with strata, one for each cell
Array: TypeAlias = jax.Array | np.ndarray
Numbers: TypeAlias = Array | np.floating | np.integer | float  # what a caller may hand in: one or many, traced or not
Namespace: TypeAlias = ModuleType  # NumPy or jax.numpy, as the argument `xp` of code that runs on host and device alike

Z = 1.959963984540054  # the normal's 97.5% point

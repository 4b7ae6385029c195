"""A member's program, the kernels that run it, the choice of steps, and error control."""

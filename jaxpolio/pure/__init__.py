"""`jp.solve`, for a caller's jit, vmap and grad: on the native kernel where it can be, or else by the scan."""

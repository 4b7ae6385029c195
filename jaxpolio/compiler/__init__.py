"""From JAX functions of scalars to vector code, by way of expressions and LLVM.

`loop` says what a program is, and `tracing` turns one into the expressions of `graph`. Neither knows the target.
`cpu_loop` writes those as a loop for a CPU, with `emit`, and `machine` compiles it.
"""

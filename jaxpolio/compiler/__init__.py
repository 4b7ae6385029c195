"""A compiler from JAX functions of scalars to machine code, by way of an expression graph and LLVM.

The front end knows no target: `program` defines the input, and `tracing` and `flatten` turn its jaxprs into the nodes
of `graph`, by the rules of `operations`. `time_loop` and `emit` write those as LLVM IR. For a CPU, `cpu_loop`
vectorises the loop and `machine` compiles it. For a GPU, `gpu_loop` gives each instance a thread and `ptx` compiles it.
"""

"""From JAX functions of scalars to vector code, by way of expressions and LLVM. It knows nothing of epidemics."""

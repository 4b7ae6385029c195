"""General numerical and JAX tools, which know nothing of models."""

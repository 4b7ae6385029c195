"""Models, schedules, schemes and the scan loop. Pure JAX, once a model's values are read and checked."""

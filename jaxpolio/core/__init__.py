"""Models, schedules, schemes and the scan loop. Pure JAX: no files, no printing."""

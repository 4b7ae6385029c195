"""The model: its flows, values, strata, schedules and campaigns. Pure JAX, once its values are read and checked."""

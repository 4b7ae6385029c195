"""R0, equilibria and their stability, from `analyze`. The mathematics is in `analysis`, which others share."""

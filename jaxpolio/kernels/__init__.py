"""One step function over a block of members, run by XLA or as native vector code."""

"""From a user's table to periods with counts, or to the knots of a schedule."""

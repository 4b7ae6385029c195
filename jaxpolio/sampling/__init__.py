"""Where members come from: distributions, points in the unit cube, and users' own tables."""

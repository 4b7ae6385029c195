"""One parameter set in depth: trajectories, R0, equilibria, sensitivities and schemes."""

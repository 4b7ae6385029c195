"""What follows from a model's flows: R0, equilibria, thresholds, outcomes, derivatives and checks of the model."""

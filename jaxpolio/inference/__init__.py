"""Fitting a model to case counts: likelihoods, the optimum and its uncertainty."""

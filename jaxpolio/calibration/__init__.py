"""Fitting a model to case counts: observation models, optimisation and uncertainty."""

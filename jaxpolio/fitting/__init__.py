"""Estimating a problem's free values: by maximum likelihood, by tempered SMC, or by particle MCMC."""

"""Bootstrap particle filters, for the stochastic model's likelihood and hidden states."""

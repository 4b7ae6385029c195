"""The comparison of fixed-step schemes: their accuracy, positivity, boundedness and convergence."""

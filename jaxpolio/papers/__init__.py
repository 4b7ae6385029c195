"""The five papers' printed figures, each beside our own computation of it."""

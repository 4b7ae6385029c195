"""One trajectory of a model, from `simulate`."""

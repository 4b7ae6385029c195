"""Forecasts from a posterior, with scenarios, back-tests and files for hubs and ArviZ. Start at `forecast`."""

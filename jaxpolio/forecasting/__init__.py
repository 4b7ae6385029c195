"""Forecasts from a posterior, with scenarios, back-tests and files for hubs. Start at verb.py."""

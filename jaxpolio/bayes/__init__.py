"""The posterior of a problem, and the forecasts that follow from it."""

"""Descriptions of models, studies and saved fits, from `describe`."""

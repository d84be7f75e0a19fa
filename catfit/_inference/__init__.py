"""Inference from a model and its solution. Nothing here knows a family of models."""

"""Fitting a model to data by gradient."""

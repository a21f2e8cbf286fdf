"""Numerical methods that know nothing of models: Newton's method, interpolation, roots and matrix products."""

"""Rewriting a model's trace, so that it computes the same values more safely."""

"""Attractor discovery, traps and basin maps."""

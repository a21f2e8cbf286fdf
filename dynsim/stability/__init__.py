"""Equilibria, periodic orbits and their linear stability."""

"""Pseudo-arclength continuation of equilibria, periodic orbits and their bifurcations."""

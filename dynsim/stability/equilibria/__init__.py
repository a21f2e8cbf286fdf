"""Equilibria, their continua and their eigenvalues."""

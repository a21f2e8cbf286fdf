"""Trajectories and section crossings."""

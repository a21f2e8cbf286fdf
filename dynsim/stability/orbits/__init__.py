"""Periodic orbits: shooting, searching, identity and Floquet multipliers."""

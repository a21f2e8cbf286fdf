"""Tori and chaotic attractors: recognising them, telling them apart, and giving them traps."""

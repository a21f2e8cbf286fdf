"""Integration methods and step-size controllers."""

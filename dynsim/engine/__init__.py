"""Steppers, observers, the two back ends and the scheduler that feeds them."""

"""What happens as parameters change: scans of ensembles, and continuation."""

"""The catalogue of models."""

from dynsim.models.classics import lorenz
from dynsim.models.two_predators import soderbacka

__all__ = ["lorenz", "soderbacka"]

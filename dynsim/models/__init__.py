"""The catalogue: models, functions that make models, and their closed-form results."""

from dynsim.models.classics import (
    driven_pendulum,
    duffing,
    henon,
    lorenz,
    lotka_volterra,
    pendulum,
    rosenzweig_macarthur,
)
from dynsim.models.competitors import competition, competition_equilibrium, competition_n, competition_outcome
from dynsim.models.harvesting import allee, allee_axis_equilibria, allee_coexistence, allee_thresholds
from dynsim.models.many_predators import absorbing_set, soderbacka, soderbacka_n
from dynsim.models.model_map import map_bimodal_range, map_critical_points, map_from_flow, map_symbols, soderbacka_map
from dynsim.models.parametric import hill, lyapunov_criterion, mathieu
from dynsim.models.seasonal import averaged_equilibrium, ortega, ortega_criterion, ortega_periodic, ortega_seasonal
from dynsim.models.shared_prey import (
    break_even_prey,
    hopf_thresholds,
    scale_two_predators,
    two_predators,
    two_predators_dimensional,
    two_predators_equilibria,
    unscale_two_predators,
)

__all__ = [
    "absorbing_set",
    "allee",
    "allee_axis_equilibria",
    "allee_coexistence",
    "allee_thresholds",
    "averaged_equilibrium",
    "break_even_prey",
    "competition",
    "competition_equilibrium",
    "competition_n",
    "competition_outcome",
    "driven_pendulum",
    "duffing",
    "henon",
    "hill",
    "hopf_thresholds",
    "lorenz",
    "lotka_volterra",
    "lyapunov_criterion",
    "map_bimodal_range",
    "map_critical_points",
    "map_from_flow",
    "map_symbols",
    "mathieu",
    "ortega",
    "ortega_criterion",
    "ortega_periodic",
    "ortega_seasonal",
    "pendulum",
    "rosenzweig_macarthur",
    "scale_two_predators",
    "soderbacka",
    "soderbacka_map",
    "soderbacka_n",
    "two_predators",
    "two_predators_dimensional",
    "two_predators_equilibria",
    "unscale_two_predators",
]

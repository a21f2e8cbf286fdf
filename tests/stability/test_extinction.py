"""The test for a species that is dying out."""

import jax.numpy as jnp
import numpy as np
import pytest

import dynsim as ds
from dynsim.core.system import System
from dynsim.stability import extinction
from dynsim.stability.extinction import Extremes, extremes_of, is_dying

SYSTEM = System.of(ds.flow(["species", "plain"], positive=["species"])(lambda t, y, p: -y))


def ranges(level, fall, swing):
    """The early and the late range of a coordinate that swings about `level`, and then about `level` - `fall`."""
    early = np.array([[level - swing] * 2, [level + swing] * 2])
    return extremes_of(early), extremes_of(early - fall)


@pytest.mark.parametrize("library", [np, jnp])
@pytest.mark.parametrize(
    ("name", "level", "fall", "swing", "expected"),
    [
        ("NOT_RISING", 0.0, 0.0, 0.0, True),
        ("NOT_RISING", 0.0, -0.1, 0.0, False),
        ("DECLINING", 0.0, 0.02, 9.0, True),
        ("DECLINING", 0.0, 0.005, 0.0, False),
        ("DECLINING_AND_RARE", -19.0, 0.02, 0.0, False),
        ("DECLINING_AND_RARE", -21.0, 0.02, 0.0, True),
        ("COLLAPSING", 0.0, 6.0, 0.0, True),
        ("COLLAPSING", 0.0, 6.0, 1.0, False),
        ("COLLAPSING_AND_RARE", -9.0, 4.0, 0.0, False),
        ("COLLAPSING_AND_RARE", -11.0, 4.0, 0.0, True),
    ],
)
def test_only_a_logarithm_dies_and_only_if_it_falls_far_enough(library, name, level, fall, swing, expected):
    early, late = (Extremes(*map(library.asarray, part)) for part in ranges(level, fall, swing))
    assert is_dying(SYSTEM, early, late, getattr(extinction, name)).tolist() == [expected, False]


def test_rarity_is_measured_from_the_typical_size():
    early, late = ranges(level=0.0, fall=4.0, swing=0.0)
    assert is_dying(SYSTEM, early, late, extinction.COLLAPSING_AND_RARE, np.array([11.0, 0]))[0]

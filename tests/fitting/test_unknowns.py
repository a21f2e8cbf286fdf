import numpy as np
import pytest

import dynsim as ds
from dynsim.fitting.unknowns import Transform, free_entries, label_of

TRANSFORM = Transform(low=np.array([1, 1, -np.inf, -np.inf]), high=np.array([5, np.inf, 5, np.inf]), size=np.full(4, 3))


def test_each_kind_of_bound_has_its_coordinate():
    """At u = ln 3, the logistic function is 3/4 with the slope 3/16, sinh is 4/3, and cosh is 5/3."""
    u = np.full(4, np.log(3))
    assert TRANSFORM.values(u) == pytest.approx([4, 4, 2, 4])
    assert TRANSFORM.coordinates(np.array([4, 4, 2, 4])) == pytest.approx(u)
    assert TRANSFORM.slopes(u) == pytest.approx([0.75, 3, -3, 5])


def test_an_arrays_entries_are_free_but_for_a_fixed_one():
    model = ds.models.competition_n([1, 1], np.eye(2))
    entries = free_entries(model, None, ["interactions", "eps[0]"])
    assert [label_of(entry) for entry in entries] == ["eps[1]"]

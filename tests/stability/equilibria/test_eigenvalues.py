import numpy as np
import pytest
from systems import driven, lake

import dynsim as ds
from dynsim import models


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-9)


def test_eigenvalues_of_each_member():
    c = np.append(np.linspace(0.3, 0.7, 5000), 0.55)
    result = ds.eigenvalues(models.allee, ds.points({"c": c, "x": c + 0.02, "y": 0.12}))
    close(result.state, np.transpose([c, (c - 0.1) * (1 - c) / 1.5]))
    close(result.eigenvalues.sum("eigenvalue"), c * (1.1 - 2 * c))
    close(result.eigenvalues.prod("eigenvalue"), c * (c - 0.1) * (1 - c))
    assert (result.stable == (c > 0.55)).all() and (result.unstable == (c < 0.55)).all()


def test_a_member_without_an_equilibrium_gets_no_iterate():
    with pytest.warns(ds.DynsimWarning, match="1 undecided"):
        result = ds.eigenvalues(lake, ds.grid({"K": [0.4, 1], "prey": 1, "predator": [0, 1]}))
    close(result.state.sel(predator=0), [[0.4, 0], [1, 0]])
    assert result.state[0, 1].isnull().all() and result.stable.values.tolist() == [[True, False], [False, True]]
    with pytest.raises(ds.DynsimError, match=r"ds\.floquet"):
        ds.eigenvalues(driven, {"x": 0})

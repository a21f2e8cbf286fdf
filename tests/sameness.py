import dataclasses

import numpy as np
import xarray as xr


def assert_same(loaded, original):
    if isinstance(original, xr.Dataset | xr.DataArray):
        xr.testing.assert_identical(loaded, original)
    elif dataclasses.is_dataclass(original):
        assert type(loaded) is type(original) and repr(loaded) == repr(original)
        for field in dataclasses.fields(original):
            if field.compare:
                assert_same(getattr(loaded, field.name), getattr(original, field.name))
    elif isinstance(original, list):
        for pair in zip(loaded, original, strict=True):
            assert_same(*pair)
    elif isinstance(original, dict):
        assert loaded.keys() == original.keys()
        for name, value in original.items():
            np.testing.assert_array_equal(loaded[name], value)
    elif isinstance(original, tuple):
        assert loaded == original
    else:
        np.testing.assert_array_equal(loaded, original, strict=True)

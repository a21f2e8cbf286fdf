"""What netCDF cannot hold as it is: some characters in names, and complex numbers."""

import re
from urllib.parse import quote, unquote

import numpy as np
import xarray as xr

_MARK = "dynsim_complex"


def storable(dataset: xr.Dataset) -> xr.Dataset:
    parts = {
        name: xr.Variable((*array.dims, "complex_part"), as_pairs(array.values), array.attrs | {_MARK: 1})
        for name, array in dataset.data_vars.items()
        if array.dtype.kind == "c"
    }
    return _escaped(dataset.assign(parts))


def restored(dataset: xr.Dataset) -> xr.Dataset:
    wholes = {
        name: xr.Variable(
            array.dims[:-1], from_pairs(array.values), {k: v for k, v in array.attrs.items() if k != _MARK}
        )
        for name, array in dataset.data_vars.items()
        if _MARK in array.attrs
    }
    return _unescaped(dataset.assign(wholes))


def as_pairs(values: np.ndarray) -> np.ndarray:
    return np.stack([values.real, values.imag], axis=-1)


def from_pairs(pairs: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(pairs, float).view(complex)[..., 0]


def _escaped(dataset: xr.Dataset) -> xr.Dataset:
    """Percent-encode the characters that netCDF names cannot hold, so that users' names survive."""
    names = {*dataset.dims, *dataset.variables}
    safe = {
        name: re.sub(r"[/%\s\x00-\x1f]|^\.", lambda c: quote(c[0], "").replace(".", "%2E"), str(name)) for name in names
    }
    return dataset.rename({name: new for name, new in safe.items() if new != name})


def _unescaped(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.rename(
        {name: unquote(str(name)) for name in {*dataset.dims, *dataset.variables} if "%" in str(name)}
    )

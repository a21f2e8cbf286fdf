"""What netCDF cannot hold as it is: some characters in names, complex numbers, and words in bulk."""

import json
import re
from urllib.parse import quote, unquote

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import infer_dtype

_MARK, _WORDS = "dynsim_complex", "dynsim_words"


def storable(dataset: xr.Dataset) -> xr.Dataset:
    parts = {
        name: xr.Variable((*array.dims, "complex_part"), as_pairs(array.values), array.attrs | {_MARK: 1})
        for name, array in dataset.data_vars.items()
        if array.dtype.kind == "c"
    }
    for name, array in dataset.data_vars.items():
        if array.dtype.kind in "OT" and infer_dtype(array.values.astype(object, copy=False).ravel(), skipna=False) in (
            "string",
            "empty",
        ):
            codes, words = pd.factorize(array.values.astype(object, copy=False).ravel())
            listing = {_WORDS: json.dumps(words.tolist(), ensure_ascii=False)}
            parts[name] = xr.Variable(array.dims, codes.astype(np.int32).reshape(array.shape), array.attrs | listing)
    return _escaped_names(dataset.assign(parts))


def restored(dataset: xr.Dataset) -> xr.Dataset:
    wholes = {
        name: xr.Variable(
            array.dims[:-1], from_pairs(array.values), {k: v for k, v in array.attrs.items() if k != _MARK}
        )
        for name, array in dataset.data_vars.items()
        if _MARK in array.attrs
    }
    for name, array in dataset.data_vars.items():
        if _WORDS in array.attrs:
            words = np.array(json.loads(array.attrs[_WORDS]), object)[array.values.ravel()].reshape(array.shape)
            # xarray would give an array of strings a type of its own choosing.
            wholes[name] = xr.Variable(
                array.dims, words, {k: v for k, v in array.attrs.items() if k != _WORDS}, fastpath=True
            )
    return unescaped_names(dataset.assign(wholes))


def as_pairs(values: np.ndarray) -> np.ndarray:
    return np.stack([values.real, values.imag], axis=-1)


def from_pairs(pairs: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(pairs, float).view(complex)[..., 0]


def escaped(name: object) -> str:
    """Percent-encode the characters that netCDF names cannot hold, so that users' names survive."""
    return re.sub(r"[/%\s\x00-\x1f]|^\.", lambda c: quote(c[0], "").replace(".", "%2E"), str(name))


def _escaped_names(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.rename(
        {name: escaped(name) for name in {*dataset.dims, *dataset.variables} if escaped(name) != name}
    )


def unescaped_names(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.rename(
        {name: unquote(str(name)) for name in {*dataset.dims, *dataset.variables} if "%" in str(name)}
    )

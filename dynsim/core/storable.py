"""What netCDF cannot hold as it is: some characters in names, complex numbers, and words in bulk."""

import json
import re
from urllib.parse import quote, unquote

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import infer_dtype

_COMPLEX = "dynsim_complex"
"""The attribute that marks a variable whose last dimension holds real and imaginary parts."""
_WORDS = "dynsim_words"
"""The attribute that lists, as JSON, the words that a variable's integers stand for."""


def storable(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset in types and names that netCDF can hold. `restored` undoes it."""
    encoded = {}
    for name, array in dataset.data_vars.items():
        if array.dtype.kind == "c":
            encoded[name] = _complex_encoded(array)
        elif _holds_words(array):
            encoded[name] = _words_encoded(array)
    return _escaped_names(dataset.assign(encoded))


def restored(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset that `storable` was given."""
    decoded = {}
    for name, array in dataset.data_vars.items():
        if _WORDS in array.attrs:
            decoded[name] = _words_decoded(array)
        elif _COMPLEX in array.attrs:
            decoded[name] = _complex_decoded(array)
    return unescaped_names(dataset.assign(decoded))


def as_pairs(values: np.ndarray) -> np.ndarray:
    """Complex numbers as their real and imaginary parts, along a new last axis."""
    return np.stack([values.real, values.imag], axis=-1)


def from_pairs(pairs: np.ndarray) -> np.ndarray:
    """The inverse of `as_pairs`. It does no arithmetic, so an infinite part does not make the other NaN."""
    return np.ascontiguousarray(pairs, float).view(complex)[..., 0]


def escaped(name: object) -> str:
    """Percent-encode the characters that netCDF names cannot hold, so that users' names survive."""
    return re.sub(r"[/%\s\x00-\x1f]|^\.", lambda match: quote(match[0], "").replace(".", "%2E"), str(name))


def unescaped_names(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset with `escaped` undone in the names of its dimensions and variables."""
    names = {*dataset.dims, *dataset.variables}
    return dataset.rename({name: unquote(str(name)) for name in names if "%" in str(name)})


def _escaped_names(dataset: xr.Dataset) -> xr.Dataset:
    names = {*dataset.dims, *dataset.variables}
    return dataset.rename({name: escaped(name) for name in names if escaped(name) != name})


def _complex_encoded(array: xr.DataArray) -> xr.Variable:
    return xr.Variable((*array.dims, "complex_part"), as_pairs(array.values), array.attrs | {_COMPLEX: 1})


def _complex_decoded(array: xr.DataArray) -> xr.Variable:
    attributes = dict(array.attrs)
    del attributes[_COMPLEX]
    return xr.Variable(array.dims[:-1], from_pairs(array.values), attributes)


def _holds_words(array: xr.DataArray) -> bool:
    return array.dtype.kind in "OT" and infer_dtype(_flat_objects(array), skipna=False) in ("string", "empty")


def _words_encoded(array: xr.DataArray) -> xr.Variable:
    codes, words = pd.factorize(_flat_objects(array))
    listing = {_WORDS: json.dumps(words.tolist(), ensure_ascii=False)}
    return xr.Variable(array.dims, codes.astype(np.int32).reshape(array.shape), array.attrs | listing)


def _words_decoded(array: xr.DataArray) -> xr.Variable:
    attributes = dict(array.attrs)
    words = np.array(json.loads(attributes.pop(_WORDS)), object)
    values = words[array.values.ravel()].reshape(array.shape)
    # Without `fastpath`, xarray would give an array of strings a type of its own choosing.
    return xr.Variable(array.dims, values, attributes, fastpath=True)


def _flat_objects(array: xr.DataArray) -> np.ndarray:
    return array.values.astype(object, copy=False).ravel()

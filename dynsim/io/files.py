"""`save` and `load`."""

from pathlib import Path
from typing import Literal

import h5netcdf
import numpy as np
import xarray as xr

from dynsim.core.errors import DynsimError
from dynsim.core.messages import either
from dynsim.core.paths import PathLike, as_path, names_store
from dynsim.core.room import require_memory
from dynsim.core.version import FORMAT_VERSION, require_readable_version
from dynsim.io.atomic import replacing
from dynsim.io.branches import Groups
from dynsim.io.layout import Result, from_groups, to_groups
from dynsim.io.spreadsheets import write_table

_OTHER_FORMATS = {
    *(".tsv", ".txt", ".json", ".xls", ".xlsx", ".ods", ".parquet", ".mat", ".npy", ".npz", ".pkl", ".gz", ".zip"),
    *(".png", ".jpg", ".jpeg", ".pdf", ".svg", ".py"),
}
_FEWEST_COMPRESSED = 1024
"""Longer arrays of integers, such as labels and statuses, are compressed. Floats would hardly shrink."""


def require_known_format(path: PathLike) -> None:
    """Refuse a name that promises another format than the one that is written."""
    if names_store(path):
        raise DynsimError(
            "A store is only written while many members run, "
            + either(python="as by ds.simulate with `store`.", shell="by simulate, lyapunov, basins and scan."),
            remedy=f"End the name '{path}' in .nc or .csv.",
        )
    if as_path(path).suffix.lower() in _OTHER_FORMATS:
        raise DynsimError(
            f"Results are not saved as {as_path(path).suffix}.", remedy=f"End the name '{path}' in .nc or .csv."
        )


def is_csv(path: PathLike) -> bool:
    return as_path(path).suffix.lower() == ".csv"


def save(result: Result, path: PathLike) -> None:
    """Write a result to a netCDF file, with the model, parameters and solver settings that made it.

    An existing file is replaced only once the new one is complete. Every later release can read the file, which is
    not true of a pickle.

    Args:
        result: What any verb returned, or a list of its orbits, equilibria, attractors or branches.
        path: The file. A name that ends in .csv gives a table for other programs instead.

    Returns:
        Nothing.

    Example:
        >>> ds.save(ds.simulate(ds.models.henon, {"x": 0, "y": 0}, 1), "iterate.nc")
        >>> ds.load("iterate.nc").attrs["model"]
        'henon'
    """
    if isinstance(result, xr.DataArray) and result.name in result.coords:
        raise DynsimError(
            f"'{result.name}' is a coordinate.", remedy="Save the whole result, or the coordinate's `values`."
        )
    kind, groups = to_groups(result)
    require_known_format(path)
    if is_csv(path):
        with replacing(path) as draft:
            write_table(result, draft, FORMAT_VERSION)
        return
    groups["/"] = groups["/"].assign_attrs(format_version=FORMAT_VERSION, dynsim_result=kind)
    with replacing(path) as draft:
        try:
            _write(groups, draft)
        except (TypeError, ValueError, RuntimeError, h5netcdf.CompatibilityError) as error:
            raise DynsimError(f"Cannot save '{path}', which is left as it was: {error}") from error


def _write(groups: Groups, path: Path) -> None:
    for group, dataset in groups.items():
        encoding = {
            name: {"zlib": True, "complevel": 1}
            for name, values in dataset.data_vars.items()
            if values.dtype.kind == "i" and values.size > _FEWEST_COMPRESSED
        }
        mode: Literal["w", "a"] = "w" if group == "/" else "a"
        dataset.drop_encoding().to_netcdf(path, mode=mode, group=group, engine="h5netcdf", encoding=encoding)


def load(path: PathLike) -> Result:
    """Read what `save` wrote, or open a finished store, whose arrays stay on the disk. Nothing is run as code.

    Args:
        path: A netCDF file or a Zarr store that dynsim wrote, in this release or an earlier one.

    Returns:
        The result, of the type that its verb gave.

    Example:
        >>> ds.save(ds.simulate(ds.models.henon, {"x": 0, "y": 0}, 1), "iterate.nc")
        >>> ds.load("iterate.nc").state.values
        array([1., 0.])
    """
    if not (as_path(path).is_file() or as_path(path).is_dir()):
        raise DynsimError(f"There is no file '{path}'.", remedy="Check the name and the folder.")
    if is_csv(path):
        raise DynsimError(
            f"'{path}' is a table, not a whole result.", remedy="Read it with pandas.read_csv, or save as .nc."
        )
    try:
        groups = _read(path) if as_path(path).is_file() else _opened(path)
        root = groups["/"].attrs
        if "dynsim_result" not in root:
            raise DynsimError(f"'{path}' was not written by ds.save.", remedy="Open it with xarray.open_dataset.")
        require_readable_version(path, root.pop("format_version"))
        return from_groups(root.pop("dynsim_result"), groups)
    except PermissionError as error:
        raise DynsimError(
            f"Cannot read '{path}': permission denied.", remedy="Check the file's permissions."
        ) from error
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        if isinstance(error, BlockingIOError) or "unable to lock file" in str(error):
            raise DynsimError(
                f"Cannot read '{path}', which is locked.",
                remedy="Close it in the program that has it open for writing. If none has, this file system has no "
                "locks: set the environment variable HDF5_USE_FILE_LOCKING to FALSE.",
            ) from error
        raise DynsimError(
            f"'{path}' is damaged, or is not a file that ds.save wrote ({error}).", remedy="Copy or compute it again."
        ) from error


def _opened(path: PathLike) -> Groups:
    from dynsim.runs.store import Store  # Zarr is slow to import

    return Store.at(path).groups()


def _read(path: PathLike) -> Groups:
    groups = xr.open_groups(as_path(path), engine="h5netcdf", decode_timedelta=False, phony_dims="sort")
    try:
        require_memory(sum(group.nbytes for group in groups.values()), "Read it in parts with xarray.open_dataset.")
        for group in groups.values():
            group.load()
            scalars = {name: value.item() for name, value in group.attrs.items() if isinstance(value, np.generic)}
            group.attrs |= scalars
    finally:
        for group in groups.values():
            group.close()
    return groups

"""Arrays from and to files, by the ending of the name."""

from __future__ import annotations

import csv
import zipfile
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from glampen._base import Array, CellResult, CellValues, is_lazy, optional
from glampen._data.labels import Labels
from glampen._files.options import Contents, ReadOptions
from glampen._files.tables import read_table
from glampen._files.targets import WRITTEN_ARRAYS, check_writable
from glampen._results.storage import replacing

NETCDF = (".nc", ".nc4", ".cdf", ".netcdf")
WRITTEN = (".csv", ".tsv", ".npy", ".npz", ".nc", ".zarr")
_UNREAD = (".xls", ".ods", ".parquet", ".zip", ".gz", ".h5", ".mat")


def _pick(
    options: ReadOptions, known: Collection[str], grids: Sequence[str], path: Path
) -> dict[str, str]:
    """The name of each role's array. The value's may be left out if only one could be meant."""
    names = options.roles
    for name in names.values():
        if name not in known:
            raise ValueError(f"{path} holds no array {name!r}; it holds {list(known)}")
    if "value" not in names:
        left = [name for name in grids if name not in names.values()]
        if len(left) != 1:
            raise ValueError(f"say which array to smooth with --value; {path} holds {list(known)}")
        names["value"] = left[0]
    return names


def _load_numpy(path: Path) -> Array | dict[str, Array]:
    try:
        with path.open("rb") as stream:
            loaded = np.load(stream, allow_pickle=False)
            return loaded if isinstance(loaded, np.ndarray) else dict(loaded)
    except (ValueError, EOFError, zipfile.BadZipFile):
        raise ValueError(f"{path} is damaged, or does not hold plain NumPy arrays") from None


def _named(
    arrays: dict[str, CellValues], axes: Sequence[str] | None, coords: Mapping[str, Array]
) -> Contents:
    d = arrays["value"].ndim
    names = tuple(axes or (f"axis{j}" for j in range(d)))
    if len(names) != d:
        raise ValueError(f"the array has {d} axes, and --axes names {len(names)}")
    return Contents(arrays, Labels(names, [coords.get(name) for name in names]))


def _read_numpy(path: Path, options: ReadOptions) -> Contents:
    held = _load_numpy(path)
    if not isinstance(held, dict):  # the other roles then name files
        others = {role: _load_numpy(Path(name)) for role, name in options.side_files.items()}
        return _named({"value": held, **others}, options.axes, {})
    most = max((array.ndim for array in held.values()), default=0)
    grids = [k for k, array in held.items() if array.ndim == most and k not in (options.axes or ())]
    names = _pick(options, held, grids, path)
    return _named({role: held[name] for role, name in names.items()}, options.axes, held)


def _read_dataset(path: Path, options: ReadOptions) -> Contents:
    xarray, zarr = optional("xarray", "xarray"), path.suffix.lower() == ".zarr"
    if lazy := zarr or options.by_chunk:
        da = optional("dask.array", "dask")
        if zarr and hasattr(store := optional("zarr", "dask").open(str(path), mode="r"), "shape"):
            return _named({"value": da.from_zarr(store)}, options.axes, {})
    try:
        if zarr:
            dataset = xarray.open_zarr(path, consolidated=False)
        else:
            dataset = xarray.open_dataset(path, chunks={} if lazy else None)
    except ValueError as error:
        raise ValueError(f"{path} cannot be read: {str(error).partition('. ')[0]}") from None
    most = max((array.ndim for array in dataset.data_vars.values()), default=0)
    grids = [name for name, array in dataset.data_vars.items() if array.ndim == most]
    names = _pick(options, dataset.variables, grids, path)
    y = dataset[names.pop("value")]
    if options.axes and sorted(options.axes) != sorted(y.dims):
        raise ValueError(f"--axes must list the dimensions {list(y.dims)}, in any order")
    y = y.transpose(*(options.axes or y.dims))
    if lazy and not zarr:
        y = y.copy(data=y.data.rechunk("auto", block_size_limit=32e6))
    labels = Labels.of(y)
    others = {role: labels.align(role, dataset[name]) for role, name in names.items()}
    arrays = {"value": y.data, **others}
    if not lazy:
        dataset.close()
    return Contents(arrays, labels)


def read(path: Path, options: ReadOptions) -> Contents:
    """The arrays by role ("value", "weights", "offset", "exposure"), and their axes."""
    suffix = path.suffix.lower()
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}")
    if suffix in _UNREAD:
        raise ValueError(f"{suffix} files are not read; use CSV, .xlsx, .npy, .npz, NetCDF or Zarr")
    if suffix in (*NETCDF, ".zarr"):
        return _read_dataset(path, options)
    if options.by_chunk:
        raise ValueError("--scheduler and --by-chunk need a Zarr or NetCDF file")
    return (_read_numpy if suffix in (".npy", ".npz") else read_table)(path, options)


def _as_text(label: str) -> str:
    """A spreadsheet would run =A1, and turn 1-4 into a date; an apostrophe keeps them text."""
    return label if label[:1].isalpha() else f"'{label}"


def texts(values: Array) -> list[str]:
    if values.dtype.kind == "M":
        whole_days = (values == values.astype("datetime64[D]")).all()
        whole_seconds = (values == values.astype("datetime64[s]")).all()
        return np.datetime_as_string(
            values, "D" if whole_days else "s" if whole_seconds else "auto"
        ).tolist()
    if values.dtype.kind == "f":
        return ["" if v != v else repr(v).removesuffix(".0") for v in values.tolist()]
    return [_as_text(v) if isinstance(v, str) else str(v) for v in values.tolist()]


def write_table(path: Path, columns: Mapping[str, Array], separator: str) -> None:
    """The columns are arrays of one shape, perhaps broadcast."""
    size = next(iter(columns.values())).size
    labels = [*columns, *("".join(np.unique(x)) for x in columns.values() if x.dtype.kind == "U")]
    # A spreadsheet takes a file for UTF-8 only if it is marked.
    encoding = "utf-8" if "".join(labels).isascii() else "utf-8-sig"
    with path.open("w", newline="", encoding=encoding) as stream:
        writer = csv.writer(stream, delimiter=separator, lineterminator="\n")
        writer.writerow(map(_as_text, columns))
        for start in range(0, size, 1_000_000):
            writer.writerows(
                zip(*(texts(x.flat[start : start + 1_000_000]) for x in columns.values()))
            )


def write(
    path: Path, results: dict[str, CellResult], axes: dict[str, Array], scattered: bool = False
) -> None:
    """Write results on the grid of `axes`, or at its points, sparing an older file on failure."""
    suffix = path.suffix.lower()
    if clash := results.keys() & axes.keys():
        raise ValueError(f"an axis is called {clash.pop()!r}, like a result; rename it")
    with replacing(path) as temporary:
        if suffix in (".nc", ".zarr"):
            dims = ["point"] if scattered else list(axes)
            variables = {k: v if hasattr(v, "dims") else (dims, v) for k, v in results.items()}
            dataset = optional("xarray", "xarray").Dataset(variables)
            coords = {
                k: ("point" if scattered else k, x)
                for k, x in axes.items()
                if k not in dataset.coords
            }
            dataset = dataset.assign_coords(coords)
            if suffix == ".nc":
                dataset.to_netcdf(temporary)
            else:
                dataset.attrs[WRITTEN_ARRAYS] = list(map(str, dataset.variables))
                # Zarr takes only even chunks.
                even = {dim: max(sizes) for dim, sizes in dataset.chunksizes.items()}
                (dataset.chunk(even) if even else dataset).to_zarr(temporary, consolidated=False)
                check_writable(path, WRITTEN)  # a folder may have appeared during the fit
            return
        if any(is_lazy(own) and own.size > 5e7 for own in results.values()):
            raise ValueError(f"the result is too large to be held for {path}; write .zarr or .nc")
        arrays: dict[str, Any] = {name: np.asarray(own) for name, own in results.items()}
        if suffix == ".npy":
            with temporary.open("wb") as stream:
                np.save(stream, arrays["fitted"])
        elif suffix == ".npz":
            with temporary.open("wb") as stream:
                np.savez(stream, **{**axes, **arrays})
        else:
            spread = (
                axes.values()
                if scattered
                else np.meshgrid(*axes.values(), indexing="ij", copy=False)
            )
            write_table(
                temporary, {**dict(zip(axes, spread)), **arrays}, "\t" if suffix == ".tsv" else ","
            )

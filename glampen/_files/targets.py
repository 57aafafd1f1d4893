"""Where the command line may write. All is checked before the fit, so that nothing is lost."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from glampen._base import optional

# The attribute in which a Zarr store lists the arrays that glampen wrote to it.
WRITTEN_ARRAYS = "glampen_arrays"
_STORE_METADATA = {"zarr.json", ".zgroup", ".zattrs", ".zmetadata"}
# Stores of the first release have no such list, and are known by their results.
_UNLISTED_RESULTS = ({"fitted", "lower", "upper"}, {"fitted", "lower", "upper", "rate"})


def _same(a: Path, b: Path) -> bool:
    """Also where the file system ignores letter case, or mounts one folder twice."""
    return a == b or (a.exists() and b.exists() and a.samefile(b))


def _inside(inner: Path, outer: Path) -> bool:
    return any(_same(parent, outer) for parent in inner.parents)


def check_apart(outputs: Mapping[str, Path], inputs: Iterable[Path]) -> None:
    """Refuse an output that is, contains or lies inside an input or another output.

    `outputs` maps the flag that named each one to its path.
    """
    taken = [(f"the input {path}", Path(os.path.realpath(path))) for path in inputs]
    for flag, path in outputs.items():
        target = Path(os.path.realpath(path))
        for name, other in taken:
            if _same(target, other):
                raise ValueError(f"{flag} {path} would overwrite {name}")
            if _inside(other, target):
                raise ValueError(f"{flag} {path} contains {name}, which would be lost")
            if _inside(target, other):
                raise ValueError(f"{flag} {path} lies inside {name}; write it somewhere else")
        taken.append((f"the output {flag} {path}", target))


def _is_own_store(folder: Path) -> bool:
    """Whether glampen wrote this Zarr store, and nothing has been added to it since."""
    try:
        dataset = optional("xarray", "xarray").open_zarr(folder, consolidated=False, chunks=None)
    except (OSError, ValueError, KeyError, TypeError):
        return False
    written = dataset.attrs.get(WRITTEN_ARRAYS)
    if written is None and not dataset.attrs and set(dataset.data_vars) in _UNLISTED_RESULTS:
        written = list(dataset.variables)
    present = {entry.name for entry in folder.iterdir()} - _STORE_METADATA
    return written is not None and present <= set(written)


def check_writable(path: Path, endings: Collection[str] = ()) -> None:
    """Refuse a path with another ending, in no folder, or of a folder that is not ours."""
    suffix = path.suffix.lower()
    if endings and suffix not in endings:
        raise ValueError(f"cannot write {path}: the name must end in one of {', '.join(endings)}")
    if not path.absolute().parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    is_store = suffix == ".zarr" and suffix in endings
    if is_store or suffix == ".nc":
        optional("xarray", "xarray")
    if is_store:
        optional("zarr", "dask")
    if path.is_dir() and not (is_store and _is_own_store(path)):
        raise ValueError(
            f"cannot write {path}: it is a folder, and glampen replaces only a store that holds "
            "nothing but its own results; choose another name, or remove the folder yourself"
        )

"""Where the command line may write. All is checked before the fit, so that nothing is lost."""

from __future__ import annotations

import errno
import hashlib
import os
import tempfile
from collections.abc import Collection, Iterable
from pathlib import Path

from glampen._base import optional
from glampen._files.source import ending

# The attribute in which a Zarr store lists the arrays that glampen wrote to it.
WRITTEN_ARRAYS = "glampen_arrays"
_STORE_METADATA = {"zarr.json", ".zgroup", ".zattrs", ".zmetadata"}
# Stores of the first release have no such list, and are known by their results.
_UNLISTED_RESULTS = ({"fitted", "lower", "upper"}, {"fitted", "lower", "upper", "rate"})
_MARK = ".glampen"
FOLDERS = (".zarr", ".parquet", ".pq")  # the endings of results that may be folders
# The modules that write each format, with their extras.
_NEEDS = {
    ".nc": [("xarray", "xarray")],
    ".zarr": [("xarray", "xarray"), ("zarr", "dask")],
    ".parquet": [("pandas", "tables"), ("pyarrow", "tables")],
    **{suffix: [("rioxarray", "rasters"), ("tifffile", "rasters")] for suffix in (".tif", ".tiff")},
    **{suffix: [("nibabel", "nifti")] for suffix in (".nii", ".nii.gz")},
}


def _same(a: Path, b: Path) -> bool:
    """Whether two paths are one file, even if letter case is ignored or a folder mounted twice."""
    return a == b or (a.exists() and b.exists() and a.samefile(b))


def _inside(inner: Path, outer: Path) -> bool:
    return any(_same(parent, outer) for parent in inner.parents)


def check_apart(outputs: Iterable[tuple[str, Path]], inputs: Iterable[Path]) -> None:
    """Refuse an output that is, contains or lies inside an input or another output.

    Each of `outputs` comes with the flag that named it.
    """
    taken = [(f"the input {path}", Path(os.path.realpath(path))) for path in inputs]
    for flag, path in outputs:
        target = Path(os.path.realpath(path))
        for name, other in taken:
            if _same(target, other):
                raise ValueError(f"{flag} {path} would overwrite {name}")
            if _inside(other, target):
                raise ValueError(f"{flag} {path} contains {name}, which would be lost")
            if _inside(target, other):
                raise ValueError(f"{flag} {path} lies inside {name}; write it somewhere else")
        taken.append((f"the output {flag} {path}", target))


def _contents(store: Path, mark: Path) -> str:
    """A fingerprint of the names and sizes of a store's files."""
    files = sorted(file for file in store.rglob("*") if file.is_file() and file != mark)
    listing = [(file.relative_to(store).as_posix(), file.stat().st_size) for file in files]
    return hashlib.sha256(repr(listing).encode()).hexdigest()


def mark_as_own(store: Path, array: Path) -> None:
    """Leave a mark by which a later run knows that it may replace this store.

    The attributes of a filled copy are the user's, but Zarr ignores a file within an array.
    """
    (array / _MARK).write_text(_contents(store, array / _MARK))


def _is_own_store(folder: Path) -> bool:
    """Whether glampen wrote this store or dataset, and nothing has been added to it since."""
    if any(mark.read_text() == _contents(folder, mark) for mark in folder.rglob(_MARK)):
        return True
    if ending(folder) != ".zarr":
        return False
    try:
        dataset = optional("xarray", "xarray").open_zarr(folder, consolidated=False, chunks=None)
    except (OSError, ValueError, KeyError, TypeError):
        return False
    written = dataset.attrs.get(WRITTEN_ARRAYS)
    if written is None and not dataset.attrs and set(dataset.data_vars) in _UNLISTED_RESULTS:
        written = list(dataset.variables)
    present = {entry.name for entry in folder.iterdir()} - _STORE_METADATA
    return written is not None and present <= set(written)


def _try_writing(path: Path) -> None:
    """Refuse a path that cannot be written.

    Only an attempt shows all the reasons, such as a disk that is mounted for reading only.
    """
    target = Path(os.path.realpath(path))
    try:
        if target.exists() and not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
            raise PermissionError(errno.EACCES, "it is write-protected")
        with tempfile.TemporaryFile(dir=target.parent):
            pass
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror}") from None
    if target.exists() and not (target.is_file() or target.is_dir()):
        raise ValueError(f"cannot write {path}: it is a device or a pipe")


def check_writable(path: Path, endings: Collection[str] = ()) -> None:
    """Refuse another ending, a path that cannot be written, or a folder that is not ours."""
    suffix = ending(path)
    if endings and suffix not in endings:
        plain = [allowed for allowed in endings if allowed.count(".") == 1]
        raise ValueError(f"cannot write {path}: the name must end in one of {', '.join(plain)}")
    if not path.absolute().parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    _try_writing(path)
    for module, extra in _NEEDS.get(suffix, ()) if endings else ():
        optional(module, extra)
    if path.is_dir() and not (suffix in FOLDERS and suffix in endings and _is_own_store(path)):
        raise ValueError(
            f"cannot write {path}: it is a folder, and glampen replaces only a store that holds "
            "nothing but its own results; choose another name, or remove the folder yourself"
        )

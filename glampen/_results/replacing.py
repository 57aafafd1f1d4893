"""Writing a file so that a failure spares the older one, and leaves nothing behind."""

from __future__ import annotations

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

_PROBE_BYTES = 1 << 20
_NO_ROOM = {
    errno.ENOSPC: "the disk is full",
    errno.EDQUOT: "the disk quota is used up",
    errno.EFBIG: "the file is larger than this disk or process allows",
}


def hidden_beside(target: Path) -> Path:
    """A new name with the same endings, by which libraries choose a format."""
    return target.with_name(f".{uuid.uuid4().hex[:12]}{''.join(target.suffixes[-2:])}")


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _take_over_permissions(old: Path, new: Path) -> None:
    if old.exists() and old.is_dir() == new.is_dir():
        shutil.copymode(old, new)
        with contextlib.suppress(OSError, AttributeError):  # only root may give a file away
            os.chown(new, -1, old.stat().st_gid)
            os.chown(new, old.stat().st_uid, -1)


def _error_on_growing(file: Path) -> int | None:
    try:
        with file.open("ab") as stream:
            stream.write(bytes(_PROBE_BYTES))
    except OSError as error:
        return error.errno
    return None


def require_disk(file: Path, size: int) -> None:
    """Raise the disk's own error now, if the file cannot grow by so many bytes."""
    with file.open("ab") as stream:
        length = stream.tell()
        for start in range(0, size, _PROBE_BYTES):
            stream.write(bytes(min(_PROBE_BYTES, size - start)))
        stream.truncate(length)


def _lack_of_room(error: Exception, temporary: Path) -> str | None:
    """Why the disk had no room, if that caused the error.

    Libraries report it in words of their own, so the disk is asked again.
    """
    if "cannot write" in str(error):  # it has been said
        return None
    for code, reason in _NO_ROOM.items():
        if os.strerror(code) in str(error):
            return reason
    may_be_the_disk = temporary.is_file() and not isinstance(error, ValueError | TypeError)
    return _NO_ROOM.get(_error_on_growing(temporary) or 0) if may_be_the_disk else None


@contextlib.contextmanager
def naming_a_full_disk(file: Path, temporary: Path) -> Iterator[None]:
    """Turn an error that a full disk caused into one that says so."""
    try:
        yield
    except Exception as error:
        if (reason := _lack_of_room(error, temporary)) is None:
            raise
        raise OSError(errno.ENOSPC, f"cannot write {file}: {reason}") from error


@contextlib.contextmanager
def replacing(file: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `file` only if the writing succeeds."""
    target = Path(os.path.realpath(file))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {file}: the folder {target.parent} does not exist")
    if target.exists() and not (target.is_file() or target.is_dir()):
        raise ValueError(f"cannot write {file}: it is a device or a pipe")
    temporary = hidden_beside(target.with_name(Path(file).name))
    try:
        if target.is_file():  # what is private stays so while it is written
            temporary.touch(target.stat().st_mode & 0o777 | 0o600)
        with naming_a_full_disk(Path(file), temporary):
            yield temporary
        _take_over_permissions(target, temporary)
        if temporary.is_dir() and target.is_dir():  # a folder cannot be replaced in one step
            old = target.rename(temporary.with_name(temporary.name + ".old"))
            temporary.rename(target)
            temporary = old
        else:
            os.replace(temporary, target)
    finally:
        remove(temporary)

"""Running a command, and turning whatever goes wrong into one line."""

from __future__ import annotations

import contextlib
import errno
import io
import os
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Iterator

from glampen._base import GlampenWarning, optional
from glampen._cli.common import PICTURES
from glampen._cli.demo import demo
from glampen._cli.filling import run_fill
from glampen._cli.smoothing import run_info, run_predict, run_smooth
from glampen._files.source import BY_CHUNK
from glampen._files.targets import check_writable


def _run_demo(flags: Namespace) -> None:
    check_writable(flags.plot, PICTURES)
    demo(flags.plot)


_COMMANDS = {
    "fill": run_fill,
    "smooth": run_smooth,
    "predict": run_predict,
    "info": run_info,
    "demo": _run_demo,
}


@contextlib.contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Treat SIGTERM like Ctrl-C, so that a cancelled job also removes its temporary files."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _run(flags: Namespace) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")  # Windows would redirect it in a code page
    with contextlib.ExitStack() as stack:
        stack.enter_context(_termination_as_interrupt())
        if (address := getattr(flags, "scheduler", None)) is not None:
            stack.enter_context(optional("distributed", "dask").Client(address, timeout=10))
        _COMMANDS[flags.command](flags)
    sys.stdout.flush()


def _explanation(error: Exception) -> str:
    """An error in the words of the command line."""
    if isinstance(error, MemoryError):
        message = str(error).replace("pass y as a Dask array", BY_CHUNK) or "the memory ran out"
        return message if ";" in message else f"{message}; {BY_CHUNK}"
    if isinstance(error, OSError) and error.errno == errno.ENOSPC:
        return str(error.strerror) if "cannot write" in str(error) else "the disk is full"
    if isinstance(error, ValueError | OSError | ImportError):
        return str(error)
    return f"{error!r}; set GLAMPEN_DEBUG=1 for a traceback"


def _say(kind: str, message: object) -> None:
    text = " ".join(str(message).split()).replace("pass inside=True", "pass --inside")
    print(f"glampen: {kind}: {text}", file=sys.stderr)


def run(flags: Namespace) -> int:
    """Run the command that the flags name, and return its exit status."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", GlampenWarning)
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            _run(flags)
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return 130
        except BrokenPipeError:  # the reader has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except Exception as error:
            if os.environ.get("GLAMPEN_DEBUG"):
                raise
            _say("error", _explanation(error))
            return 1
    return 0

"""What the scripts share: their arguments, and getting a raw file."""

from __future__ import annotations

import argparse
import urllib.request
from pathlib import Path


def arguments(about: str, out: str, address: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("raw", nargs="?", default=address, help=f"a path; by default {address}")
    parser.add_argument("--out", type=Path, default=Path(out))
    return parser.parse_args()


def fetch(source: str) -> bytes:
    """The bytes at a path or an address."""
    try:
        if "://" not in source:
            return Path(source).read_bytes()
        with urllib.request.urlopen(source, timeout=60) as response:
            return response.read()
    except OSError as error:
        raise SystemExit(f"cannot read {source} ({error}); download it and pass its path") from None

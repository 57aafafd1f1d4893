"""What all kernels share: the size of a vector, and a fingerprint of their source code."""

from __future__ import annotations

import hashlib
from pathlib import Path

VECTOR_BYTES = 64
# The packages that may hold kernels. Imports point down, so they hold all that a kernel can use.
KERNEL_PACKAGES = ("_compile", "_tensor", "_designs", "_families", "_penalties", "_solvers")


def _sources_digest() -> str | None:
    """A fingerprint of all code that a kernel can use, or None if the files cannot be read."""
    top = Path(__file__).parents[1]
    files = [top / "_base.py"]
    for package in KERNEL_PACKAGES:
        files += sorted((top / package).glob("*.py"))
    digest = hashlib.sha256()
    try:
        for file in files:
            digest.update(file.read_bytes())
    except OSError:
        return None
    return digest.hexdigest()[:16]


# Taken at import: after an upgrade under a running process, the files are no longer its code.
DIGEST = _sources_digest()

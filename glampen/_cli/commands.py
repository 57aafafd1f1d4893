"""The entry point of the command line."""

from __future__ import annotations

from collections.abc import Sequence

from glampen._cli.arguments import make_parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    flags = make_parser().parse_args(arguments)
    from glampen._cli.running import run  # only now, since --help need not wait for NumPy

    return run(flags)

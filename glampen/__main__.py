"""The command line, as ``python -m glampen``."""

import sys

from glampen._cli.commands import main

if __name__ == "__main__":
    sys.exit(main())

"""python -m glampen"""

import sys

from glampen._io.cli import main

if __name__ == "__main__":
    sys.exit(main())

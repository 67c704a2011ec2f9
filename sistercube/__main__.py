"""``python -m sistercube``."""

import sys

from sistercube.cli import main

if __name__ == "__main__":
    sys.exit(main())

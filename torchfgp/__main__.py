"""`python -m torchfgp`."""

import sys

from torchfgp.cli import main

if __name__ == "__main__":
    sys.exit(main())

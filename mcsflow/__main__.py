"""`python -m mcsflow`: the same as the command `mcsflow`."""

import sys

from mcsflow.cli import main

if __name__ == "__main__":
    sys.exit(main())

"""`python -m pyomo_sbb` is the `sbb` command."""

import sys

from pyomo_sbb.cli import main

if __name__ == "__main__":
    sys.exit(main())

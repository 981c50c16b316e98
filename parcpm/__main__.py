"""`python -m parcpm`."""

import sys

from parcpm._cli.main import main

if __name__ == "__main__":
    sys.exit(main())

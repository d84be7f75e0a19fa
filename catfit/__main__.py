"""``python -m catfit``."""

import sys

from catfit._cli import main

if __name__ == "__main__":
    sys.exit(main())

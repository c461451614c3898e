"""``python -m pulsebook`` is the same as the ``pulsebook`` command."""

import sys

from pulsebook.cli import main

if __name__ == "__main__":
    sys.exit(main())

"""``python -m astropy_semilinear`` is the ``semilinear`` command."""

from __future__ import annotations

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())

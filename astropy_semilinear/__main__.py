"""``python -m astropy_semilinear`` is the ``semilinear`` command."""

from __future__ import annotations

import sys
from pathlib import Path

from .cli import main

if __name__ == "__main__":
    # -m has put the working folder first, where a user's regions.py would be imported.
    if sys.path[0] == str(Path.cwd()):
        sys.path.append(sys.path.pop(0))
    sys.exit(main())

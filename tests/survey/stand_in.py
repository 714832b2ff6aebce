"""Stand-ins for the fit of a batch, so that a test knows what each process is doing.

A test steers them by files beside the output folder. While ``hold`` exists, a process that has
taken a lens waits, and leaves its id in ``held``. With ``full``, it can write no large file.
"""

import hashlib
import os
import signal
import sys
import time
from pathlib import Path

# A limit on the size of files stands in for a full disk.
_SMALL = (100_000, 100_000)
START = f"import runpy; runpy.run_path({__file__!r})['serve']()"


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def held(folder):
    """Wait until a process is held, and return its id."""
    return int(wait_for(lambda: (folder / "held").exists() and (folder / "held").read_text()))


def stored_fit(image):
    """Return where the fit of an image is kept."""
    digest = hashlib.sha256(Path(image).read_bytes()).hexdigest()
    return Path(image).parent / "stored" / f"{digest}.fits"


def replaying(fit):
    """Return a fit that reads its result instead, if one is kept."""
    from astropy_semilinear import read_result

    return lambda job: (
        read_result(path) if (path := stored_fit(job.entry.image)).exists() else fit(job)
    )


def fill_disk():
    import resource

    resource.setrlimit(resource.RLIMIT_FSIZE, _SMALL)


def serve():
    """Be a fitting process."""
    from astropy_semilinear.survey import worker

    fit = replaying(worker._fit)  # noqa: SLF001

    def steered(job):
        folder = Path(job.output).parent
        if (folder / "hold").exists():
            (folder / "held").write_text(str(os.getpid()))
            wait_for(lambda: not (folder / "hold").exists())
        if (folder / "full").exists():
            fill_disk()
        return fit(job)

    worker._fit = steered  # noqa: SLF001
    worker.main()


def install():
    """Make this process start such fitting processes."""
    from astropy_semilinear.survey import processes

    processes._START = START  # noqa: SLF001


if __name__ == "__main__":  # the command line
    from astropy_semilinear.cli import main

    # A shell's background job inherits an order to ignore Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    install()
    if Path("full already").exists():
        fill_disk()
    sys.exit(main())

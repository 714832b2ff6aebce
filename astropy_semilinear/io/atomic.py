"""Files that appear whole or not at all."""

from __future__ import annotations

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._utils.values import PathLike

# Unfinished files and folders start with this.
PARTIAL = ".partial-"
# The bytes written to check that a folder has room.
_PROBE_BYTES = 2**20


def require_writable(folder: Path) -> None:
    """Make a folder, and check that it takes data, before any work is spent on filling it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, prefix=PARTIAL) as probe:
            probe.write(bytes(_PROBE_BYTES))
    except OSError as error:
        raise OSError(f"Cannot write in {folder}: {error.strerror or error}.") from error


def refuse_existing(path: Path, *, overwrite: bool) -> None:
    """Raise `FileExistsError` unless the path is free or may be replaced."""
    if not overwrite and os.path.lexists(path):
        raise FileExistsError(
            f"{path} exists. Choose another name, or pass overwrite=True (--overwrite)."
        )


@contextmanager
def atomic_path(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path beside ``path``, which takes its place if the block succeeds."""
    path = Path(path).expanduser()
    refuse_existing(path, overwrite=overwrite)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist.")
    temporary = path.with_name(f"{PARTIAL}{uuid.uuid4().hex}{path.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        refuse_existing(path, overwrite=overwrite)
        temporary.replace(path)
    except FileExistsError:
        raise
    except OSError as error:
        raise type(error)(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()


def write_text(path: PathLike, text: str, *, overwrite: bool) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path, overwrite=overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8")

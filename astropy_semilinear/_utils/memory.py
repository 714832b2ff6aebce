"""Refuse work that cannot fit in memory before any of it is done."""

from __future__ import annotations

import os
from pathlib import Path

# Assumed where the operating system does not say.
_FALLBACK_BYTES = 16e9
# Any machine has this many bytes to spare, so the operating system is not asked about less.
_ALWAYS_AVAILABLE = 1e8


def total_memory() -> float:
    """Return the bytes that this process could have: the machine's, or its container's."""
    try:
        total = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    except (AttributeError, ValueError, OSError):
        return _FALLBACK_BYTES
    try:
        return min(total, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (ValueError, OSError):
        return total


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise `ValueError` if ``n_bytes`` is more than there is."""
    if n_bytes > _ALWAYS_AVAILABLE and n_bytes > (total := total_memory()):
        raise ValueError(
            f"{what} would need about {n_bytes / 1e9:,.1f} GB of memory, and there are "
            f"{total / 1e9:,.1f} GB. {remedy}"
        )

"""Counters that one thread raises, and that another watches without going to sleep.

Waking a thread takes up to a tenth of a millisecond, which is as long as many pieces of work.
"""

from __future__ import annotations

from .jit import kernel
from .simd import give_way, observe
from .values import Array

# A thread looks this often before it gives up, which takes about a millisecond.
_LOOKS = 2000


@kernel
def watch(counter: Array, value: int) -> None:
    """Return once a counter has reached a value, or after a while. Other threads may run first."""
    for _ in range(_LOOKS):
        if observe(counter, 0) >= value:
            return
        give_way()

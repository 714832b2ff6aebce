"""The figures that a benchmark must reach, and its exit status."""

import sys

# Total errors are right if the misses have at most this rms, as between the bands of real lenses.
MOST_RMS = 1.2
MISSED = []


def require(label, value, low=float("-inf"), high=float("inf")):
    """Note a figure that is outside its range."""
    if not low <= value <= high:
        MISSED.append(f"{label} is {value:.3g}, outside [{low:.3g}, {high:.3g}]")


def finish():
    """Exit with 1, and name the figures, if any was missed."""
    print("\n".join(f"MISSED: {text}" for text in MISSED) or "All thresholds are met.")
    sys.exit(bool(MISSED))

"""Time blind fits of one band, in PyAutoLens evaluations of the HST case.

``python benchmarks/whole.py [slacs] [dinos]``, on an otherwise idle machine. The lenses are fitted
one at a time on all cores; those of Project Dinos in their reddest band. Neither code is timed on
its first call. A shared machine's speed drifts, so PyAutoLens is timed again after every few lenses.
"""

import sys
import time

import numpy as np
import real_lenses
from cases import make_case, time_peer
from fitting import fit_quietly
from thresholds import finish, require

MOST_EVALUATIONS, MOST_OVER_MEDIAN = {"slacs": 20, "dinos": 30}, 4
LENSES_BETWEEN = 10


def names_of(part):
    if part == "slacs":
        return real_lenses.slacs_names()
    return [f"{lens}/{real_lenses.bands_of(lens)[-1]}" for lens in real_lenses.lenses_in(part)]


def timed(name):
    """Return a fit's seconds, its processor seconds, its radius's offset, and if it is reliable."""
    observation, start = real_lenses.read(name), (time.perf_counter(), time.process_time())
    result = fit_quietly(observation)
    offset = result.summary()["einstein_radius"] / real_lenses.radius(name) - 1
    seconds, busy = np.subtract((time.perf_counter(), time.process_time()), start)
    print(f"{name:30} {seconds:5.1f} s {offset:+7.1%}  {'; '.join(result.flags)}", flush=True)
    return seconds, busy, offset, result.reliable


def main():
    case = make_case("HST")
    fit_quietly(real_lenses.read(real_lenses.slacs_names()[0]))
    for part in sys.argv[1:] or MOST_EVALUATIONS:
        names, rows, peer = names_of(part), [], []
        for first in range(0, len(names), LENSES_BETWEEN):
            peer.append(time_peer(case, 8)[0])
            rows += map(timed, names[first : first + LENSES_BETWEEN])
        seconds, busy, offsets, reliable = np.transpose(rows)
        median, unit, right = np.median(seconds), np.median(peer), np.abs(offsets) < 0.05
        print(
            f"\n{part}: the median lens takes {median:.1f} s, which is {median / unit:.1f} evaluations "
            f"of {1e3 * unit:.0f} ms; the slowest {seconds.max():.1f} s; {busy.sum() / seconds.sum():.2f} "
            f"cores are busy.\n{right.sum()} of {len(names)} are within 5%, and "
            f"{reliable[right].sum():.0f} of those are reliable.\n"
        )
        require(f"{part}: the median's cost", median / unit, high=MOST_EVALUATIONS[part])
        require(f"{part}: the slowest over it", seconds.max() / median, high=MOST_OVER_MEDIAN)
    finish()


if __name__ == "__main__":
    main()

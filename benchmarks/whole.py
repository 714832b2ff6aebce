"""Time blind fits of one band, in PyAutoLens evaluations of the HST case.

``python benchmarks/whole.py [slacs] [dinos] [hopeless]``, on an otherwise idle machine. The lenses are fitted
one at a time on all cores; those of Project Dinos in their reddest band. Neither code is timed on
its first call. A shared machine's speed drifts, so PyAutoLens is timed again after every few lenses.
"hopeless" times images on which a fit can get nowhere. Each must end, and none may be reliable.
"""

import sys
import time

import numpy as np
import real_lenses
from cases import make_case, time_peer
from fitting import fit_quietly
from scipy import ndimage
from thresholds import finish, require

from astropy_semilinear import Observation

MOST_EVALUATIONS, MOST_OVER_MEDIAN = {"slacs": 20, "dinos": 30}, 4
LENSES_BETWEEN = 10
# A hopeless image may cost as much as the slowest real lens may.
MOST_HOPELESS = MOST_OVER_MEDIAN * MOST_EVALUATIONS["dinos"]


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


def hopeless_images():
    """Yield a name and an HST-like observation for each image that no lens explains."""
    rng, psf = np.random.default_rng(0), real_lenses.read("J1627-0053").psf
    y, x = 0.05 * (np.indices((201, 201)) - 100)
    radius, angle, stars = np.hypot(x, y), np.arctan2(y, x), np.zeros(x.shape)
    stars.flat[rng.choice(x.size, 400)] = 100 * rng.pareto(1.2, 400)
    skies = {
        "noise": 0 * x,
        "noise, 1500 x 1500": np.zeros((1500, 1500)),
        "400 stars": stars,
        "clouds": 400 * ndimage.gaussian_filter(rng.normal(size=x.shape), 3),
        "a bright spiral": 300 * np.exp(-radius) * (2 + np.cos(2 * angle - 6 * np.log1p(radius))),
        "stripes": 30 * np.sin(8 * x + 3 * y),
    }
    for name, sky in skies.items():
        data = ndimage.convolve(sky, psf) + rng.normal(size=sky.shape)
        yield name, Observation(data, noise=1.0, psf=psf, pixel_scale=0.05)
    for lens in real_lenses.lenses_in("quasars"):
        name = f"{lens}/{real_lenses.bands_of(lens)[-1]}"
        yield name, real_lenses.read(name)


def hopeless(unit):
    for name, observation in hopeless_images():
        start, result = time.perf_counter(), fit_quietly(observation)
        cost = (time.perf_counter() - start) / unit
        print(f"{name:30} {cost:4.0f} evaluations  {'; '.join(result.flags)}", flush=True)
        require(f"{name}: the cost", cost, high=MOST_HOPELESS)
        require(f"{name}: being reliable", result.reliable, high=0)


def main():
    case, parts = make_case("HST"), sys.argv[1:] or [*MOST_EVALUATIONS, "hopeless"]
    fit_quietly(real_lenses.read(real_lenses.slacs_names()[0]))
    if "hopeless" in parts:
        hopeless(time_peer(case, 8)[0])
    for part in (part for part in parts if part != "hopeless"):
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

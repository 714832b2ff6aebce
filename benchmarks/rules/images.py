"""The hard images on which the rules of the search are tried. None of them counts as unseen."""

from functools import partial

import mocks
import numpy as np
import real_galaxies
import real_lenses
from kinds import transplants

SINGLE_BANDS = (
    "J0405-0455",
    "J0841+3824",
    "J0935-0003",
    "J1134+6027",
    "J1432+6317",
    "dinos/SDSSJ1313+4615",
    "dinos/SDSSJ1352+3216",
    "dinos/SL2SJ0849-0251",
    "dinos/SL2SJ0858-0143",
    "dinos/SL2SJ1427+5516",
    "cowls/COSJ095914+021219/F277W",
    "cowls/COSJ100018+022138/F150W",
    "cowls/COSJ100047+015023/F277W",
    "mock 73",
    "mock 77",
    "relensed J0959+4416",
    "relensed J1218+0830",
    "stripped J0841+3824",
    "stripped J1432+6317",
    "galaxy 32",
    "galaxy 60",
    "spiral 0",
    "spiral 6",
    "spiral 9",
    "ring 0",
    "ring 3",
)
SEVERAL_BANDS = (
    "dinos/SDSSJ0819+4534",
    "dinos/SDSSJ2347-0005",
    "dinos/SL2SJ0208-0714",
    "cowls/COSJ095914+021219",
    "cowls/COSJ100047+015023",
    *(f"{kind} {number}" for kind in ("galaxy", "arcs") for number in (12, 32, 52, 60)),
)
RESOLVED = (
    "J0029-0055",
    "J0157-0056",
    "J0252+0039",
    "J0841+3824",
    "J0946+1006",
    "J1430+4105",
    "dinos/SDSSJ1100+5329",
    "dinos/SDSSJ2347-0005",
    "dinos/SL2SJ0849-0251",
    "cowls/COSJ100047+015023/F277W",
    *(f"mock {number}" for number in range(6)),
)


def unusual(*cases):
    step = len(mocks.UNUSUAL)
    return [f"unusual {step * n + mocks.UNUSUAL.index(case)}" for case in cases for n in range(6)]


CROWDED = ("J2341+0000", "galaxy 32", "galaxy 60", "spiral 6", *unusual("pair", "satellite"))
OFF_CENTER = ("mock 73", "arcs 12", "arcs 48", "galaxy 4", *unusual("faint", "subtracted"))


def bands_and_radius(name):
    """Return the bands of an image, and its Einstein radius; NaN if it shows no lens."""
    kind, _, which = name.partition(" ")
    if kind == "galaxy":
        return real_galaxies.alone(real_galaxies.names()[int(which)]), np.nan
    if kind == "arcs":
        return real_galaxies.with_arcs(real_galaxies.names()[int(which)])
    if kind == "stripped":
        return real_galaxies.stripped(which), np.nan
    if kind == "relensed":
        return real_galaxies.relensed(which)
    if kind == "transplant":
        bands, lens = transplants.transplanted("near", int(which))
        return bands, lens.einstein_radius_0.value
    if which:
        makers = {"mock": mocks.make, "spiral": mocks.spiral, "unusual": mocks.unusual}
        makers["ring"] = partial(mocks.spiral, ring=True)
        image, truth = makers[kind](int(which))
        return image, truth["einstein_radius"] or np.nan
    if name.count("/") == 1:
        bands = {band: real_lenses.read(f"{name}/{band}") for band in real_lenses.bands_of(name)}
        return bands, real_lenses.radius(name + "/")
    return real_lenses.read(name), real_lenses.radius(name)

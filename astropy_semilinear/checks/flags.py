"""The flags that a fit can carry."""

from __future__ import annotations

NO_ARCS = "no arcs found"
NO_LENS = "no clear lens"
NO_COUNTER_IMAGE = "no counter-image"
NO_SECOND_SOURCE = "no second source"
NO_POINTS = "no point images"
QUASAR = "looks like a quasar"
POINTS_MISFIT = "point images poorly fitted"
RIVAL = "rival solution"
POOR_FIT = "arcs poorly fitted"
IMPLAUSIBLE = "implausible lens"
BANDS_DISAGREE = "bands disagree on the mass"
SOURCE_CUT = "source cut by its grid"
AT_BOUND = "parameter at a bound"
NOT_CONVERGED = "not converged"
RADIUS_UNCERTAIN = "Einstein radius poorly constrained"
UNCONSTRAINED = "unconstrained parameter"
ELSEWHERE = "lens away from the centre"
STRUCTURE = "structure left in the residuals"
NEGATIVE_SOURCE = "negative source pixels"
CHI2_FAR = "reduced chi-square far from one"
EXPOSURES_DIFFER = "exposures differ in brightness"

#: These ask for a look, but leave a fit reliable.
ADVISORY = frozenset(
    {UNCONSTRAINED, ELSEWHERE, STRUCTURE, NEGATIVE_SOURCE, CHI2_FAR, EXPOSURES_DIFFER}
)

"""What `fit_lens` was asked for."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
from astropy.modeling.core import Model

from ..._utils.cached import cached_property
from ...imaging.bands.given import Bands
from ...imaging.light import LensLight, LightLike
from ...imaging.radio.dirty import DirtyImage
from ...inference.mass_prior import Gaussians
from ...inference.parameters import FreeParameters, keeping_ties
from ...inversion.solution import Solution
from ...mass.curves import lens_center, lens_radius
from ...mass.deflector import plane_index, summands
from ...results.settings import SearchSettings
from ...search.marks import Marks
from ...search.verdict import Hints
from ...source.pixelization import Pixelization

# Catalogues place a cutout to about this many arcseconds.
_ROUGH_CENTERING = 0.5


@dataclass(frozen=True)
class Request:
    """The checked arguments of `fit_lens`. ``template`` is the starting lens, or its kind."""

    bands: Bands
    template: Model
    #: The argument ``lens_light`` for each image, and the grid of each band unless they are placed.
    lights: Sequence[LightLike]
    grids: Mapping[str, Pixelization] | None
    settings: SearchSettings
    #: Each image's light in the fit that is being repeated, if one is.
    earlier: Sequence[LensLight | None] = ()
    #: Each band's solution in that fit, if its grid is to be kept.
    earlier_sources: Mapping[str, Solution] = field(default_factory=dict)

    @cached_property
    def nearer(self) -> Model:
        """The template without a `SecondPlane`, which can only be its last summand."""
        if plane_index(self.template) is None:
            return self.template
        parts = list(summands(self.template))[:-1]
        return keeping_ties(reduce(operator.add, parts), self.template)

    @property
    def marks(self) -> Marks:
        """What the user has marked."""
        return Marks(**self.settings.marks)

    @property
    def middle(self) -> tuple[float, float]:
        """Where the lens is expected."""
        first, usual = next(iter(self.bands.values()))[0], (0.0, 0.0)
        if isinstance(first, DirtyImage):  # its origin is the phase centre, wherever the lens is
            usual = float(first.x.mean()), float(first.y.mean())
        guess = lens_center(self.template) if self.settings.start_is_guess else usual
        return self.settings.center or guess

    @property
    def hints(self) -> Hints:
        """What narrows the search."""
        settings, is_guess = self.settings, self.settings.start_is_guess
        return Hints(
            radius=lens_radius(self.template) or None if is_guess else settings.einstein_radius,
            positions=None
            if settings.positions is None
            else np.transpose(settings.positions).copy(),
            start_is_guess=is_guess,
            companions=settings.companions,
            thorough=settings.n_sources > 1,
        )

    def own_priors(self, parameters: FreeParameters) -> Gaussians:
        """Return the user's priors by the names that the parameters have beside companions."""
        given, fitted = self.template.param_names, parameters.lens.param_names
        n = len(self.nearer.param_names)
        names = dict(zip(given[:n], fitted))
        if plane_index(parameters.lens) is not None:
            names |= zip(given[n:][::-1], fitted[::-1])
        return {names[key]: pair for key, pair in self.settings.own_priors.items() if key in names}

    def is_elsewhere(self, center: tuple[float, float], size: float) -> bool:
        """Return whether a lens of some centre and size is not where it was expected."""
        first = next(iter(self.bands.values()))[0]
        if isinstance(first, DirtyImage) and self.settings.center is None:
            return False  # the middle of the emission says little of the mass's
        gap = np.hypot(*np.subtract(center, self.middle))
        return bool(gap > max(size / 2, _ROUGH_CENTERING))

"""What is known of galaxy-scale lenses before looking at the arcs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from astropy import units as u

from .._utils.values import Array
from ..inference.coordinates import Coordinates
from ..inference.parameters import natural_unit
from ..mass.components.nfw import NFW, TruncatedNFW
from ..mass.deflector import own_center
from ..mass.freedom import CENTER_SCATTER, MULTIPOLE_SCATTER, SHEAR_SCATTER
from ..mass.multipole import Multipole
from ..mass.shear import ExternalShear

# The mass is somewhat rounder than the light: it has this part of its ellipticity.
_LIGHT_SHARE = 0.8
#: Each component of its ellipticity scatters about that by this much.
ELLIP_SCATTER = 0.12
# With no light to go by, each component of the ellipticity scatters by this much.
_BLIND_ELLIP_SCATTER = 0.25
# The centre lies within this part of the Einstein radius of a guess.
_BLIND_CENTER_SCATTER = 0.15
# While searching, the centre is held to the light's within this part of the Einstein radius. With
# more freedom, a faint ring can move onto the lopsided residue of the galaxy. No light gives its
# centre better than this part of an arcsecond, however small the lens.
_HELD_CENTER = 0.01
# The slope stays at its start then, to this much. The search's source has a fixed size, and would
# choose a shallow slope that spreads it over the galaxy's residue.
_HELD_SLOPE = 0.001
# A companion's Einstein radius is known from its light to this part.
_COMPANION_SCATTER = 0.7


@dataclass(frozen=True)
class Expectation:
    """Gaussian priors about a centre and, if the lens's light is seen, its ellipticity."""

    coordinates: Coordinates
    center: tuple[float, float]
    ellipticity: tuple[float, float] | None
    #: The Einstein radii of companions, by name, as parts of the main lens's.
    companions: Mapping[str, float] = field(default_factory=dict)

    @property
    def span(self) -> float:
        """The size of the whole lens, with its companions, in Einstein radii of the main one."""
        return 1 + sum(self.companions.values())

    @property
    def shape(self) -> Array:
        """The likeliest e1 and e2: by the light, or else those of a start that nothing confines."""
        coordinates = self.coordinates
        if self.ellipticity is not None:
            return _LIGHT_SHARE * np.array(self.ellipticity)
        if "e1" not in coordinates.labels:
            return np.zeros(2)
        return (coordinates.start * coordinates.scales)[list(coordinates.shape.values())]

    def priors(self, radius: float, *, searching: bool) -> dict[str, tuple[float, float]]:
        """Return mean and sigma by parameter name, in the units that the model holds."""
        coordinates, blind = self.coordinates, self.ellipticity is None
        lens, found = coordinates.parameters.lens, {}
        center_scatter = radius * (_BLIND_CENTER_SCATTER if blind else CENTER_SCATTER)
        if searching and not blind:
            center_scatter = _HELD_CENTER * max(radius, 1.0)
        starts = coordinates.start * coordinates.scales
        for label, (model, name), start in zip(coordinates.labels, coordinates.owners, starts):
            if label in self.companions:
                mean = radius * self.companions[label]
                found[label] = (mean, _COMPANION_SCATTER * mean)
            elif isinstance(model, ExternalShear):
                found[label] = (0.0, SHEAR_SCATTER)
            elif isinstance(model, Multipole) and searching and name.startswith("a_"):
                sigma = MULTIPOLE_SCATTER * radius * u.arcsec.to(natural_unit(lens, label))
                found[label] = (float(start), sigma)
            elif model is not coordinates.parameters.main:
                continue
            elif name in ("ellip", "theta") and len(coordinates.shape) == 2:
                scatter = _BLIND_ELLIP_SCATTER if blind else ELLIP_SCATTER
                key, mean = ("e1", self.shape[0]) if name == "ellip" else ("e2", self.shape[1])
                found[key] = (float(mean), scatter)
            elif name in ("x_0", "y_0"):
                unit = natural_unit(lens, label)
                factor = u.arcsec.to(unit) if unit.is_equivalent(u.arcsec) else 1.0
                found[label] = (self.center[name == "y_0"] * factor, center_scatter * factor)
            elif name == "slope" and searching:
                found[label] = (float(start), _HELD_SLOPE)
        return found

    def point(self, radius: float) -> Array:
        """Return the most likely lens of an Einstein radius."""
        coordinates = self.coordinates
        point = coordinates.start.copy()
        for label, (mean, _) in self.priors(radius, searching=True).items():
            if label in coordinates.labels:
                index = coordinates.labels.index(label)
                point[index] = mean / coordinates.scales[index]
        for index, (model, name) in enumerate(coordinates.owners):
            # A halo that was given no place belongs to the lens.
            is_halo = isinstance(model, (NFW, TruncatedNFW)) and own_center(model) == (0, 0)
            if is_halo and name in ("x_0", "y_0"):
                factor = u.arcsec.to(getattr(model, name).unit or u.arcsec)
                point[index] = self.center[name == "y_0"] * factor / coordinates.scales[index]
        if self.ellipticity is not None:
            point = coordinates.with_shape(point, self.shape)
        return coordinates.with_radius(point, radius)

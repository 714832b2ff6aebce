"""An image made ready for the search: the lens's light, its centre and the noise to use."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .._utils.cached import cached_property
from .._utils.values import Array
from ..imaging.binning import coarse_copy, distance_from
from ..imaging.detection import as_independent, with_floor
from ..imaging.light import LensLight, LightImages, LightLike, MultiGaussian, light_between
from ..imaging.light_fit import LIGHT_FLOOR, filled_region, fit_amplitudes, fit_shape, make_light
from ..imaging.observation import Observation, replaced
from ..inversion.band import image_band
from .candidates import FIELD_RADII
from .marks import Marks
from .misfit import misfit_noise, ripples
from .objects import find_objects
from .readings import Field

#: A Gaussian of the lens's light is left out if its sigma is below this part of a pixel.
NARROWEST_LIGHT = 0.4
#: A rough lens is judged on pixels of which its Einstein radius spans at most this many. Its errors
#: do not average out within one of those, however fine the image's own are.
COARSE = 18
# While searching, the light is drawn to its fit without arcs with this weight against the data.
# With more, bright arcs that the first fit took up would cost their own lens too much.
_LIGHT_RIDGE = 0.01
# Fewer pixels than this cannot tell one lens from another.
_LEAST_PIXELS = 100
# In a large image, the search looks this many pixels from the lens's centre at most.
_MOST_PIXELS_OUT = 400


@dataclass(frozen=True, eq=False)
class Scene:
    """``galaxy`` is the lens's light and ``residuals`` the rest, as images."""

    observation: Observation
    center: tuple[float, float]
    light: LensLight | None
    galaxy: Array
    residuals: Array
    ellipticity: tuple[float, float] | None = None
    #: The scene of another image, if the galaxy's shape and size were taken from that.
    lender: Scene | None = None
    #: Whether there may be neighbours, and what the user has said of the objects.
    crowded: bool = True
    marks: Marks = field(default_factory=Marks)
    _fields: dict[tuple[float, int], Field | None] = field(default_factory=dict, init=False)

    def floored(self) -> Observation:
        """Return the observation with the noise that an imperfect model of the galaxy adds."""
        return with_floor(self.observation, LIGHT_FLOOR * self.galaxy)

    @cached_property
    def rough(self) -> Observation:
        """The observation with the noise that rough models of all its light add."""
        return with_floor(
            self.observation, misfit_noise(self.observation, self.galaxy, self.residuals)
        )

    def field(self, radius: float, factor: int) -> Field | None:
        """Return the pixels within a radius, binned by a factor; None if there are too few."""
        if (radius, factor) not in self._fields:
            self._fields.setdefault((radius, factor), self._field(radius, factor))
        return self._fields[radius, factor]

    def _field(self, radius: float, factor: int) -> Field | None:
        light = self.light
        images = list(light.images) if isinstance(light, LightImages) else []
        observation, (residuals, galaxy, *images) = coarse_copy(
            self.observation, self.center, radius, factor, self.residuals, self.galaxy, *images
        )
        if observation.fitted.sum() < _LEAST_PIXELS:
            return None
        # The misfit is judged after binning, which brings out the galaxy's faint, broad features.
        cell = max(radius / (FIELD_RADII * COARSE) / observation.pixel_scale, 1)
        observation = with_floor(observation, cell * misfit_noise(observation, galaxy, residuals))
        if isinstance(light, MultiGaussian):
            light = light_between(light, NARROWEST_LIGHT * observation.pixel_scale, radius)
        elif light is not None:
            light = LightImages(np.array(images))
        errors = ripples(observation, galaxy, self.center, self.ellipticity)
        band = image_band(replaced(observation, data=residuals), 2, light, _LIGHT_RIDGE, errors)
        objects = find_objects(band.image.observation, residuals, dark=True) if self.crowded else []
        return Field(band, residuals, objects, self.marks.on_arcs(observation.x, observation.y))


def plain_scene(
    observation: Observation, center: tuple[float, float], light: LensLight | None
) -> Scene:
    """Return the scene with a light whose shape is known, or with none."""
    observation = as_independent(observation)
    if light is None:
        residuals = np.where(observation.fitted, observation.data, 0)
        return Scene(observation, center, None, np.zeros(observation.shape), residuals)
    fit = fit_amplitudes(observation, light)
    has_galaxy = isinstance(light, LightImages) or light.gaussians
    return Scene(observation, center, light, fit.galaxy * bool(has_galaxy), fit.residuals)


def galaxy_scene(observation: Observation, center: tuple[float, float]) -> Scene:
    """Return the scene with a galaxy fitted near a centre."""
    basis, ellipticity = fit_shape(filled_region(observation, center), center)
    return replace(plain_scene(observation, basis.center, basis), ellipticity=ellipticity)


def within_reach(observation: Observation, center: tuple[float, float]) -> Observation:
    """Return the part of an image that is searched, with its noise made independent."""
    reach = distance_from(observation, center) < _MOST_PIXELS_OUT * observation.pixel_scale
    if not (reach & observation.fitted).any():
        raise ValueError("No fitted pixel lies near the lens's centre. Check center and region.")
    return replaced(as_independent(observation), fitted=observation.fitted & reach)


def scene_at(
    observation: Observation, lens_light: LightLike, center: tuple[float, float], *, is_galaxy: bool
) -> Scene:
    """Return the scene of an image whose lens is at a centre, with or without a galaxy there."""
    near = within_reach(observation, center)
    if lens_light is not True:
        return plain_scene(near, center, make_light(lens_light, observation, center))
    return (
        galaxy_scene(near, center)
        if is_galaxy
        else plain_scene(near, center, MultiGaussian(center, ()))
    )

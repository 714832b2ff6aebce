"""The astropy fitter.

astropy.modeling imports this file while it is itself half built, and for every one of its
users. So it imports next to nothing until a fit is asked for.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from astropy.modeling.core import Model
from astropy.modeling.fitting import Fitter, LinearLSQFitter

if TYPE_CHECKING:
    from .._utils.values import Values
    from ..imaging.arrays import ImageLike
    from ..imaging.bands.given import Observations
    from ..imaging.light import LightLike
    from ..imaging.masks import RegionLike
    from ..imaging.psf import PSFLike
    from ..inference.mass_prior import PriorsLike
    from ..source.pixelization import Pixelization
    from ..source.regularization import RegularizationLike, Strength
    from .lens_fit import LensFit


class SemiLinearFitter(Fitter):
    """Fit a lens's mass, solving for a pixelized source at every step.

    Parameters
    ----------
    grid : `Pixelization` or dict, optional
        The source pixels, for all bands or for each by its name.
        By default a `SourceGrid` is placed and sized on the source.
    psf, psf_oversampling, region : optional
        As for `Observation`. With ``(x, y, z)`` they are in the pixels of those arrays;
        with an observation they replace its own.
    regularization, strength, n_lambda, subsampling, lens_light, positive : optional
        As for `invert`. The regularization "auto" is "envelope", unless you give a grid, a
        strength or ``n_lambda``; then it is the paper's "gradient". ``lens_light`` may be a
        dictionary with one for each band.
    priors : dict, optional
        The (mean, sigma) of Gaussian priors, by parameter: ``{"slope": (2.0, 0.2)}``. A name
        without its suffix is the main lens's. For a flat prior, set ``bounds`` on the model.
    offsets : {"bands", "exposures", None}, optional
        With several images, what gets a fitted offset. None takes all as aligned.
    fitter : `~astropy.modeling.fitting.Fitter`, optional
        The fitter that moves the mass; `~astropy.modeling.fitting.TRFLSQFitter` by default.
    calc_uncertainties : bool, optional
        Set ``std``, ``stds`` and ``cov_matrix`` on the fitted model.

    Attributes
    ----------
    fit_info : `~scipy.optimize.OptimizeResult`
        Of the last fit: ``x``, ``param_names``, ``param_cov``, ``success``, ``message``,
        ``nfev``, ``chi2``, ``dof``, ``strength``, ``log_evidence``, ``reliable``, ``flags``.
    result : `LensFit`
        The last fit in full.

    Notes
    -----
    Without regularization the fit minimises chi^2; with it, it finds the peak of
    `LensFit.posterior`.
    The search is local: start within about 20% of the Einstein radius, or use `fit_lens`.

    References
    ----------
    * Warren & Dye (2003), https://arxiv.org/abs/astro-ph/0302587
    * :doc:`/method/mass`

    Examples
    --------
    >>> from astropy_semilinear import SIE, SemiLinearFitter, paper_ring
    >>> ring = paper_ring()
    >>> fitter = SemiLinearFitter(ring.grid)
    >>> lens = fitter(SIE(einstein_radius=1.55, ellip=0.2, theta=2.2), ring.observation)
    >>> print(f"{lens.einstein_radius.value:.2f}", lens.einstein_radius.std < 0.002)
    1.58 True
    """

    supported_constraints = ["fixed", "tied", "bounds"]

    def __init__(
        self,
        grid: Pixelization | Mapping[str, Pixelization] | None = None,
        *,
        psf: PSFLike | None = None,
        psf_oversampling: int | None = None,
        region: RegionLike | None = None,
        regularization: RegularizationLike = "auto",
        strength: Strength = "evidence",
        n_lambda: float | None = None,
        subsampling: int = 4,
        lens_light: LightLike | Mapping[str, LightLike] = None,
        positive: bool = False,
        priors: PriorsLike | None = None,
        offsets: str | None = "bands",
        fitter: Fitter | type[Fitter] | None = None,
        calc_uncertainties: bool = True,
    ) -> None:
        from scipy.optimize import OptimizeResult

        from ..imaging.bands.alignment import checked_offsets
        from ..inversion.options import fit_options

        fitter = fitter() if isinstance(fitter, type) else fitter
        if fitter is not None and (
            not isinstance(fitter, Fitter)
            or isinstance(fitter, (SemiLinearFitter, LinearLSQFitter))
        ):
            raise ValueError(f"fitter must be one of astropy's non-linear fitters, not {fitter!r}.")
        self._options = fit_options(
            regularization,
            grid,
            "gradient",
            strength=strength,
            n_lambda=n_lambda,
            subsampling=subsampling,
            positive=positive,
        )
        self._image_options = {"psf": psf, "psf_oversampling": psf_oversampling, "region": region}
        self._grid, self._lens_light, self._fitter = grid, lens_light, fitter
        self._priors, self._calc_uncertainties = priors, calc_uncertainties
        self._offsets, self.fit_info = checked_offsets(offsets), OptimizeResult()
        self.result: LensFit | None = None

    def __call__(
        self,
        model: Model,
        x: Observations | Values,
        y: Values | None = None,
        z: ImageLike | None = None,
        weights: Values | None = None,
        maxiter: int | None = None,
        acc: float = 1e-5,
        *,
        filter_non_finite: bool = False,
        inplace: bool = False,
    ) -> Model:
        """Fit a model to an observation, or to pixel values at coordinates.

        Parameters
        ----------
        model : `~astropy.modeling.Model`
            The lens at its starting values, or a `LensedImage` of it.
        x : `Observation`, `Visibilities`, list, dict, array-like or `~astropy.units.Quantity`
            An observation, several as for `fit_lens`, or
            x of the centres of evenly spaced pixels, in arcseconds.
        y, z : array-like or `~astropy.units.Quantity`, optional
            y in arcseconds, and the pixel values.
        weights : array-like, optional
            1/sigma; zero leaves a pixel out. Without weights the noise is uniform, and the
            errors are scaled to a reduced chi^2 of one, as in astropy.
        maxiter : int, optional
            The most steps that the inner fitter may take in one descent.
        acc : float, optional
            The inner fitter's relative tolerance on the parameters.
        filter_non_finite : bool, optional
            Leave out pixels whose value or weight is not finite, instead of raising
            `~astropy.modeling.fitting.NonFiniteValueError`.
        inplace : bool, optional
            Change ``model`` itself instead of a copy.

        Returns
        -------
        `~astropy.modeling.Model`
            The fitted model. A `SemiLinearWarning` says if it is not reliable.

        Raises
        ------
        ValueError
            If the pixels are not evenly spaced, or an argument is invalid.
        `~astropy.modeling.fitting.NonFiniteValueError`
            If a value or a weight is not finite, unless ``filter_non_finite`` is set.
        `~astropy.modeling.fitting.UnsupportedConstraintError`
            If the model has ``eqcons`` or ``ineqcons``.
        """
        from scipy.optimize import OptimizeResult

        from .._utils.values import count
        from ..checks.flags import NOT_CONVERGED
        from ..imaging.bands.given import imaged
        from ..inference.descent import Descent
        from ..inference.parameters import attach_errors, refuse_constraints
        from ..mass.curves import lens_center, lens_radius
        from ..results.fit import used_inversions
        from ..results.report import warn_if_unreliable
        from .inputs import bands_of, grids_for, lights_for
        from .lens_fit import lens_fit_of
        from .lensed_image import LensedImage
        from .local import fit_from_start

        if is_image := isinstance(model, LensedImage):
            refuse_constraints(model)
        previous = model.inversion.observation if is_image and model.inversion else None
        start = model.lens if is_image else model
        x = imaged(x, lens_center(start), lens_radius(start))
        bands, noise_known = bands_of(
            x, y, z, weights, self._image_options, previous, filter_non_finite=filter_non_finite
        )
        maxiter = None if maxiter is None else count(maxiter, "maxiter")
        result, minimum = fit_from_start(
            start,
            bands,
            grids=grids_for(self._grid, bands),
            options=self._options,
            lights=lights_for(self._lens_light, bands),
            offsets=self._offsets,
            descent=Descent(fitter=self._fitter, maxiter=maxiter, acc=acc),
            priors=self._priors,
            noise_known=noise_known,
        )
        inversion, self.result = result.inversion, lens_fit_of(result)
        used = used_inversions(result)
        self.fit_info = OptimizeResult(
            x=minimum.free,
            param_names=result.param_names,
            param_cov=result.param_cov.copy(),
            success=NOT_CONVERGED not in result.flags,
            message=minimum.outcome.message,
            nfev=minimum.n_evaluations,
            chi2=sum(each.chi2 for each in used),
            dof=sum(each.dof for each in used),
            strength=inversion.strength,
            log_evidence=sum(each.log_evidence for each in used),
            reliable=result.reliable,
            flags=list(result.flags),
        )
        fitted = model if inplace else model.copy()
        names = result.lens.param_names
        factors = {name: getattr(model, name).to_lens if is_image else 1.0 for name in names}
        fitted.parameters = result.lens.parameters / list(factors.values())
        scales = np.array([factors[name] for name in result.param_names])
        covariance = result.param_cov / np.outer(scales, scales)
        attach_errors(fitted, result.param_names, covariance if self._calc_uncertainties else None)
        if is_image:
            fitted.inversion = inversion
        warn_if_unreliable(result)
        return fitted

"""Time PyAutoLens on saved visibilities. It runs in PyAutoLens's environment.

All routes use its sparse operator and a uniform grid, with no positivity, border relocation or
zeroed edge. The route is "fft", "numba" or "jax".
"""

import sys
import time

import autofit as af
import autolens as al
import numpy as np


def main(case_file, result_file, route):
    case = np.load(case_file)
    dataset = al.Interferometer(
        data=al.Visibilities(case["data"]),
        noise_map=al.VisibilitiesNoiseMap(case["noise"] * (1 + 1j)),
        uv_wavelengths=case["uv"],
        real_space_mask=al.Mask2D(~case["fitted"][::-1], pixel_scales=float(case["pixel_scale"])),
    ).apply_sparse_operator(use_jax=route == "jax")
    settings = al.Settings(
        use_positive_only_solver=False,
        use_border_relocator=False,
        use_edge_zeroed_pixels=False,
        interferometer_route=None if route == "jax" else route,
    )
    analysis = al.AnalysisInterferometer(dataset=dataset, settings=settings, use_jax=route == "jax")
    pixelization = al.Pixelization(
        mesh=al.mesh.RectangularUniform(shape=tuple(case["grid_shape"].tolist())),
        regularization=al.reg.Constant(coefficient=float(np.sqrt(case["strength"]))),
    )

    def instance(values):
        radius, e1, e2, y_0, x_0, _, *shear = values
        mass = al.mp.Isothermal((y_0, x_0), (e1, e2), radius)
        lens = al.Galaxy(redshift=0.5, mass=mass, shear=al.mp.ExternalShear(*shear))
        source = al.Galaxy(redshift=1.0, pixelization=pixelization)
        return af.ModelInstance({"galaxies": al.Galaxies([lens, source])})

    def evidence(values):
        return analysis.log_likelihood_function(instance(values))

    if route == "jax":
        import jax

        evidence = jax.jit(evidence)
    times = []
    for values in case["lenses"].tolist():
        start = time.perf_counter()
        float(evidence(values))
        times.append(time.perf_counter() - start)
    model = np.nan  # with JAX it would need a further package
    if route != "jax":
        model = analysis.fit_from(instance(case["lenses"][0].tolist())).model_data.array
    np.savez(result_file, times=times[1:], model=model)


if __name__ == "__main__":
    main(*sys.argv[1:])

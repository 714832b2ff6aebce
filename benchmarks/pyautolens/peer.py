"""Time PyAutoLens on a case that speed.py has saved. It runs in PyAutoLens's environment.

These are its fastest CPU settings: the sparse operator, no JAX, a uniform grid, and no
positivity, border relocation or zeroed edge.
"""

import sys
import time

import autofit as af
import autolens as al
import numpy as np


def gaussian(sigma, ellip, theta):
    components = al.convert.ell_comps_from(1 - ellip, np.degrees(theta))
    return al.lp_linear.Gaussian((0.0, 0.0), tuple(map(float, components)), float(sigma))


def main(case_file, result_file):
    case = np.load(case_file)
    scale = float(case["pixel_scale"])

    def array(name):  # its first row is the top one
        return al.Array2D.no_mask(case[name][::-1].copy(), pixel_scales=scale)

    dataset = al.Imaging(
        data=array("data"),
        noise_map=array("noise"),
        psf=al.Convolver(kernel=array("psf")),
        over_sample_size_pixelization=4,
        over_sample_size_lp=1,
    )
    mask = al.Mask2D(~case["fitted"][::-1], pixel_scales=scale)
    dataset = dataset.apply_mask(mask).apply_sparse_operator_cpu()
    settings = al.Settings(
        use_positive_only_solver=False, use_border_relocator=False, use_edge_zeroed_pixels=False
    )
    analysis = al.AnalysisImaging(dataset=dataset, settings=settings, use_jax=False)
    pixelization = al.Pixelization(
        mesh=al.mesh.RectangularUniform(shape=tuple(case["grid_shape"].tolist())),
        regularization=al.reg.Constant(coefficient=float(np.sqrt(case["strength"]))),
    )

    def instance(values):
        radius, e1, e2, y_0, x_0, slope, *shear = values.tolist()
        shape = (y_0, x_0), (e1, e2), radius
        parts = {"mass": al.mp.Isothermal(*shape) if slope == 2 else al.mp.PowerLaw(*shape, slope)}
        if len(case["gaussians"]):
            parts["bulge"] = al.lp_basis.Basis([gaussian(*row) for row in case["gaussians"]])
        if shear:
            parts["shear"] = al.mp.ExternalShear(*shear)
        galaxies = af.Collection(
            lens=al.Galaxy(redshift=0.5, **parts),
            source=al.Galaxy(redshift=1.0, pixelization=pixelization),
        )
        return af.Collection(galaxies=galaxies).instance_from_unit_vector([])

    instances = [instance(values) for values in case["lenses"]]
    model = analysis.fit_from(instances[0]).model_data.native.array[::-1]
    times = []
    for each in instances:
        start = time.perf_counter()
        analysis.log_likelihood_function(each)
        times.append(time.perf_counter() - start)
    np.savez(result_file, model=model, times=times, version=al.__version__)


if __name__ == "__main__":
    main(*sys.argv[1:])

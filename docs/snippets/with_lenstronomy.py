# -- data
from astropy.io import fits
from lenstronomy.Util import simulation_util
from lenstronomy.Workflow import fitting_sequence

image = fits.getdata("image.fits")
data = simulation_util.data_configure_simple(
    len(image), 0.05
)
data["image_data"] = image.astype(float)
data["noise_map"] = fits.getdata("noise.fits")
kernel = fits.getdata("psf.fits").astype(float)
psf = {
    "psf_type": "PIXEL",
    "kernel_point_source": kernel,
}
bands = {
    "multi_band_list": [[data, psf, {}]],
    "multi_band_type": "single-band",
}
# -- model
model = {
    "lens_model_list": ["SIE", "SHEAR"],
    "source_light_model_list": ["SHAPELETS"],
    "lens_light_model_list": ["SERSIC_ELLIPSE"],
}


def around(*parts):
    """Return start, step, fixed and bounds."""

    def moved(f):
        return [
            {k: f(*v) for k, v in p.items()}
            for p in parts
        ]

    return [
        moved(lambda x, dx: x),
        moved(lambda x, dx: dx / 3),
        [{} for _ in parts],
        moved(lambda x, dx: x - dx),
        moved(lambda x, dx: x + dx),
    ]


shape = {"e1": (0, 0.3), "e2": (0, 0.3)}
place = {
    "center_x": (0, 0.3),
    "center_y": (0, 0.3),
}
# The radius and the sizes are read off by eye.
mass = {"theta_E": (1.2, 0.3)} | shape | place
shear = {"gamma1": (0, 0.2), "gamma2": (0, 0.2)}
source = {"beta": (0.1, 0.09)} | place
light = (
    {"R_sersic": (2, 1.8), "n_sersic": (4, 3)}
    | shape
    | place
)
start = {
    "lens_model": around(mass, shear),
    "source_model": around(source),
    "lens_light_model": around(light),
}
start["lens_model"][2][1] = {
    "ra_0": 0,
    "dec_0": 0,
}
start["source_model"][2][0] = {"n_max": 6}
# -- fit
fit = fitting_sequence.FittingSequence(
    bands, model, {}, {}, start
)
swarm = {"n_particles": 100, "n_iterations": 200}
chain = {
    "n_burn": 500,
    "n_run": 500,
    "walkerRatio": 4,
}
fit.fit_sequence(
    [["PSO", swarm], ["emcee", chain]]
)
best = fit.best_fit()["kwargs_lens"]
print(best[0]["theta_E"])

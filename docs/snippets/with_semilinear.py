# -- data
import astropy_semilinear as sl

obs = sl.Observation.read(
    "image.fits",
    noise="noise.fits",
    psf="psf.fits",
    pixel_scale=0.05,
)
# -- model
model = sl.SIE() + sl.ExternalShear()
# -- fit
result = sl.fit_lens(obs, model=model)
summary = result.summary()
print(summary["reliable"])
print(summary["einstein_radius"])
print(summary["einstein_radius_total_err"])

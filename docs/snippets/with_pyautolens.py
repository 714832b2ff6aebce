# -- data
import autofit as af
import autolens as al

data = al.Imaging.from_fits(
    data_path="image.fits",
    noise_map_path="noise.fits",
    psf_path="psf.fits",
    pixel_scales=0.05,
)
mask = al.Mask2D.circular(
    data.shape_native,
    pixel_scales=0.05,
    radius=2.5,
)
data = data.apply_mask(mask)
# -- model
lens = af.Model(
    al.Galaxy,
    redshift=0.5,
    bulge=al.lp_linear.Sersic,
    mass=al.mp.Isothermal,
    shear=al.mp.ExternalShear,
)
pixels = af.Model(
    al.Pixelization,
    mesh=al.mesh.RectangularUniform((30, 30)),
    regularization=al.reg.Constant,
)
source = af.Model(
    al.Galaxy, redshift=1, pixelization=pixels
)
model = af.Collection(
    galaxies=af.Collection(
        lens=lens, source=source
    )
)
# Two images of one point, read off by eye.
positions = al.PositionsLH(
    positions=al.Grid2DIrregular(
        [(0.0, 1.3), (0.0, -1.15)]
    ),
    threshold=0.3,
)
# -- fit
analysis = al.AnalysisImaging(
    dataset=data,
    positions_likelihood_list=[positions],
    use_jax=False,
)
search = af.Nautilus(n_live=150)
result = search.fit(model, analysis)
best = result.instance.galaxies.lens
print(best.mass.einstein_radius)

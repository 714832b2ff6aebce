"""The ``semilinear`` command."""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from ._utils.errors import SemiLinearWarning
from ._version import __version__
from .fitting.presets import (
    ALL_BANDS,
    MODELS,
    USUAL_MODEL,
    preset_arguments,
    read_images,
    read_visibilities,
    reading_options,
)

SOME_FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
# The rest are in results.ecsv.
_FAILURES_SHOWN = 10
_PICTURE_MARK = "semilinear inspect"
_READING_OPTIONS = (
    "noise",
    "variance",
    "inverse_variance",
    "psf",
    "psf_oversampling",
    "psf_pixel_scale",
    "psf_effective",
    "pixel_scale",
    "region",
    "mask",
    "gain",
    "center",
    "size",
    "sky",
    "zero_point",
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _psf(text: str) -> Any:
    """Return a FWHM if the argument is a number and no file."""
    try:
        return text if Path(text).exists() else float(text)
    except ValueError:
        return text


def _add_reading_options(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "image", metavar="IMAGE", help="FITS image or visibilities; 'file.fits[NAME]' names an HDU"
    )
    add = partial(command.add_argument, action="append")
    add("--noise", metavar="F", help="map of sigma; by default found in IMAGE, or estimated")
    add("--variance", metavar="F", help="map of sigma squared, instead of --noise")
    add("--inverse-variance", metavar="F", help="weight map of 1/sigma^2, instead of --noise")
    add("--psf", metavar="F", type=_psf, help="PSF image, or a Gaussian's FWHM in arcsec")
    add("--psf-oversampling", metavar="N", type=int, help="PSF pixels per image pixel")
    add("--psf-pixel-scale", metavar="S", type=float, help="arcsec per PSF pixel")
    effective = partial(command.add_argument, dest="psf_effective", action="append_const")
    effective(
        "--psf-effective", const=True, help="the PSF holds the pixel's response, as a star's does"
    )
    effective("--no-psf-effective", const=False, help="the PSF lacks the pixel's response")
    add("--pixel-scale", metavar="S", type=float, help="arcsec per pixel; needed without a WCS")
    add("--region", metavar="F", help="DS9, CRTF or FITS file of the pixels to fit")
    add("--mask", metavar="F", help="FITS image that is not zero where pixels are left out")
    add(
        "--gain",
        metavar="G",
        type=float,
        help="electrons per data unit, for the Poisson term of an estimate or a relative weight",
    )
    add("--zero-point", metavar="MAG", type=float, help="AB magnitude of one data unit in a pixel")
    where = partial(command.add_mutually_exclusive_group().add_argument, action="append")
    where(
        "--center", nargs=2, type=float, metavar=("COLUMN", "ROW"), help="the lens's pixel, from 0"
    )
    where(
        "--sky",
        nargs=2,
        type=float,
        metavar=("RA", "DEC"),
        help="the lens's ICRS position in degrees",
    )
    add("--size", metavar="S", type=float, help="read only a cutout of this side, in arcsec")


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of all subcommands."""
    parser = _Parser(prog="semilinear", description="Fit strong lenses with a pixelized source.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    demo, inspect, fit, batch, substructure = (
        commands.add_parser(
            name, help=text, description=f"{text[0].upper()}{text[1:]}.", allow_abbrev=False
        )
        for name, text in (
            ("demo", "simulate the paper's Einstein ring and fit it"),
            ("inspect", "show what is taken as image, noise, mask, PSF and scale"),
            ("fit", "find and fit the lens in one image, or in several bands"),
            ("batch", "fit every lens of a catalogue"),
            ("substructure", "look for subhaloes in a fitted lens"),
        )
    )
    demo.add_argument(
        "-o",
        "--output",
        metavar="DIR",
        default="semilinear-demo",
        help="output folder (%(default)s)",
    )

    _add_reading_options(inspect)
    _add_reading_options(fit)
    fit.add_argument("others", nargs="*", default=[], metavar="IMAGE", help="further images")
    fit.epilog = (
        "With several images, give an option once for all of them, or once for each. "
        "A file that an image lacks is 'none'."
    )
    names = fit.add_mutually_exclusive_group().add_argument
    names("--band", metavar="NAME", action="append", help="an image's band; exposures share one")
    names("--all-bands", action="store_true", help="fit all the bands that IMAGE holds")
    fit.add_argument(
        "--einstein-radius", metavar="GUESS", type=float, help="in arcsec; narrows the search"
    )
    fit.add_argument(
        "--marks",
        metavar="F",
        action="append",
        help="DS9 file of shapes with the text arc, neighbor or lens",
    )
    inspect.add_argument(
        "-o", "--output", metavar="PNG", default="inspect.png", help="the picture (%(default)s)"
    )
    inspect.set_defaults(run=_inspect, others=[])

    add = batch.add_argument
    add(
        "catalog",
        metavar="CATALOG",
        help="table with name, image [, noise, psf, pixel_scale, ...]",
    )
    add("--workers", metavar="N", type=int, help="lenses at a time; by default one per core")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers")
    add("--time-limit", metavar="SECONDS", type=float, help="the longest that one lens may take")
    add("--brief", action="store_true", help="write only each lens's summary and thumbnail")
    add("--substructure", action="store_true", help="look for subhaloes in each reliable fit")

    add = substructure.add_argument
    add("result", metavar="FIT", help="a fit.fits, or the folder that holds it")
    add("-o", "--output", metavar="DIR", help="output folder; by default that of FIT")
    add("--z-lens", metavar="Z", type=float, help="with --z-source, for masses in solar masses")
    add("--z-source", metavar="Z", type=float, help="the source's redshift")

    for command in (fit, batch):
        add = command.add_argument
        add("-o", "--output", metavar="DIR", required=True, help="output folder")
        add(
            "--model",
            choices=list(MODELS),
            default=USUAL_MODEL,
            help="mass model (sie+shear; for a quasar, epl+shear)",
        )
        add(
            "--point-source",
            action=argparse.BooleanOptionalAction,
            help="fit a quasar with its host",
        )
        add("--n-sources", type=int, choices=(1, 2), default=1, help="2 looks for a second ring")
        add(
            "--no-lens-light",
            action="store_true",
            help="the lens's light and the sky are subtracted",
        )
    for command in (demo, inspect, fit, substructure):
        command.add_argument("--overwrite", action="store_true", help="replace an earlier result")
    for command, run in (
        (demo, _demo),
        (fit, _fit),
        (batch, _batch),
        (substructure, _substructure),
    ):
        command.add_argument("-q", "--quiet", action="store_true", help="show no progress bar")
        command.set_defaults(run=run)
    return parser


def _fit_and_save(
    args: argparse.Namespace, bands: dict[str, Any], title: str, **options: Any
) -> int:
    from .fitting.fit_lens import fit_lens
    from .io.atomic import refuse_existing, require_writable
    from .io.products import BAND_TABLE, POINT_TABLE, PRODUCTS, write_products

    folder = Path(args.output).expanduser()
    products = [*PRODUCTS, *[BAND_TABLE] * (len(bands) > 1)]
    for name in [*products, *[POINT_TABLE] * bool(options.get("point_source"))]:
        refuse_existing(folder / name, overwrite=args.overwrite)
    require_writable(folder)
    result = fit_lens(bands, progress=not args.quiet, **options)
    write_products(result, folder, title, overwrite=args.overwrite)
    if (images := result.point_images) is not None and options.get("point_source"):
        products.append(POINT_TABLE)
        print(*images.pformat(max_width=-1), "", sep="\n")
    print(f"{result}\n\nWrote {', '.join(products)} in {folder}")
    return 0


def _demo(args: argparse.Namespace) -> int:
    from .simulation import paper_ring

    ring = paper_ring()
    radius, ellip = ring.lens.parameters[:2]
    print(f"Simulated: Einstein radius {radius:.4f}, axis ratio {1 - ellip:g}, position angle 40\n")
    return _fit_and_save(
        args,
        {"0": ring.observation},
        "The ring of Warren & Dye (2003)",
        **preset_arguments("sie", lens_light=False),
    )


def _images(args: argparse.Namespace) -> list[str]:
    return [args.image, *args.others]


def _for_each_image(args: argparse.Namespace, key: str) -> list[Any]:
    values, n_images = getattr(args, key) or [None], len(_images(args))
    values = [None if each == "none" and not Path(each).exists() else each for each in values]
    if len(values) == n_images:
        return values
    if 1 not in (len(values), n_images):
        raise ValueError(
            f"--{key.replace('_', '-')} is given {len(values)} times for {n_images} images. "
            "Give it once for all, or once for each in their order."
        )
    return values[-1:] * n_images


def _flat_options(args: argparse.Namespace) -> list[dict[str, Any]]:
    """Return the arguments of `reading_options` for each image."""
    every = []
    for image, *values in zip(
        _images(args), *(_for_each_image(args, key) for key in _READING_OPTIONS)
    ):
        own = dict(zip(_READING_OPTIONS, values), image=image)
        own["ra"], own["dec"] = own.pop("sky") or (None, None)
        every.append(own)
    return every


def _inspect(args: argparse.Namespace) -> int:
    from matplotlib.figure import Figure

    from .imaging.radio.files import holds_visibilities
    from .io.atomic import atomic_path
    from .io.inspection import inspect_image
    from .plotting.panels import FIGURE_SIZE

    flat = _flat_options(args)[0]
    is_radio = holds_visibilities(flat["image"])
    options = {"image": read_visibilities(**flat)} if is_radio else reading_options(**flat)
    figure = inspect_image(figure=Figure(figsize=FIGURE_SIZE), **options)
    path = Path(args.output).expanduser()
    # People inspect a file again and again, so an earlier picture of this kind is replaced.
    ours = path.is_file() and _PICTURE_MARK.encode() in path.read_bytes()[:1000]
    with atomic_path(path, overwrite=args.overwrite or ours) as temporary:
        figure.savefig(temporary, format="png", metadata={"Software": _PICTURE_MARK})
    print(f"\nWrote {path}")
    return 0


def _fit(args: argparse.Namespace) -> int:
    from ._utils.values import positive

    guess = (
        None
        if args.einstein_radius is None
        else positive(args.einstein_radius, "--einstein-radius")
    )
    marks, *more = dict.fromkeys(args.marks or [None])
    if more:
        raise ValueError("--marks takes one file, which is drawn on the first image. Join them.")
    names = [ALL_BANDS] * len(_images(args)) if args.all_bands else _for_each_image(args, "band")
    bands = read_images(list(zip(names, _flat_options(args))))
    options = preset_arguments(
        args.model,
        lens_light=not args.no_lens_light,
        n_sources=args.n_sources,
        point_source=args.point_source,
    )
    title = f"{args.image} and {len(args.others)} more" if args.others else args.image
    return _fit_and_save(args, bands, title, einstein_radius=guess, marks=marks, **options)


def _batch(args: argparse.Namespace) -> int:
    from .survey.batch import fit_catalog

    table = fit_catalog(
        args.catalog,
        args.output,
        workers=args.workers,
        client=args.scheduler,
        time_limit=args.time_limit,
        brief=args.brief,
        model=args.model,
        lens_light=not args.no_lens_light,
        n_sources=args.n_sources,
        point_source=args.point_source,
        substructure=args.substructure,
        progress=not args.quiet,
    )
    failed = table[table["status"] != "ok"]
    for row in failed[:_FAILURES_SHOWN]:
        print(f"{row['name']}: {row['message']}", file=sys.stderr)
    for row in table[(table["status"] == "ok") & ~table["reliable"]][:_FAILURES_SHOWN]:
        print(f"{row['name']} is not reliable: {row['flags']}")
    print(
        f"{len(table) - len(failed)} fitted ({table['reliable'].sum()} reliable), "
        f"{len(failed)} failed. See results.ecsv and index.html in {args.output}"
    )
    return SOME_FAILED if len(failed) else 0


def _substructure(args: argparse.Namespace) -> int:
    from .fitting.lens_fit import read_result
    from .substructure.files import FILES, make_room
    from .substructure.find import find_substructure

    path = Path(args.result).expanduser()
    result = read_result(path := path / "fit.fits" if path.is_dir() else path)
    folder = make_room(args.output or path.parent, overwrite=args.overwrite)
    found = find_substructure(
        result, z_lens=args.z_lens, z_source=args.z_source, progress=not args.quiet
    )
    found.write(folder, title=args.result, overwrite=args.overwrite)
    print(f"{found}\n\nWrote {', '.join(FILES)} in {folder}")
    return 0


def _say(kind: str, message: Any) -> None:
    print(f"semilinear: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = make_parser().parse_args(argv)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SemiLinearWarning)
            status: int = args.run(args)
    except (ValueError, OSError, ImportError, MemoryError) as error:
        _say("error", error or "Out of memory.")
        return BAD_INPUT
    except KeyboardInterrupt:
        _say("interrupted", "what was finished is kept.")
        return INTERRUPTED
    for message in dict.fromkeys(str(item.message) for item in caught):
        _say("warning", message)
    return status

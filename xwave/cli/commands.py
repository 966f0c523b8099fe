"""The commands."""

from pathlib import Path
from typing import Any

import click
import xarray as xr

import xwave as library
from xwave.cli import options
from xwave.cli.job import Job, started
from xwave.cli.options import option
from xwave.cli.source import Source
from xwave.deconvolution import methods as deconvolution
from xwave.denoising import methods as denoising


@click.group(
    context_settings={
        "help_option_names": ["-h", "--help"],
        "show_default": True,
        "max_content_width": 100,
    }
)
@click.version_option(library.__version__, message="xwave %(version)s")
def xwave() -> None:
    """Multiscale analysis of images too large for memory.

    INPUT is zarr, FITS, TIFF, netCDF, PNG, JPEG or .npy, by path or URL; or a quoted glob of
    frames. OUTPUT is .zarr, .ome.zarr, .fits, .tif, .ome.tif or .nc. If a job that writes zarr
    dies, the same command resumes it.

    \b
    Examples:
      xwave demo
      xwave atrous mosaic.fits planes.zarr --plot planes.png
      xwave denoise mosaic.fits clean.fits
    """


@xwave.command()
@click.argument("folder", default="xwave-demo", type=click.Path(file_okay=False, path_type=Path))
@option("--size", default=4096, type=click.IntRange(64), help="The mosaic's side, in pixels.")
@options.quiet
def demo(folder: Path, size: int, quiet: bool) -> None:
    """Make a synthetic mosaic, transform it and draw its planes.

    The results go to FOLDER, by default xwave-demo, and replace those of an earlier demo.

    \b
    Example:
      xwave demo --size 8192
    """
    from xwave.demo import run

    run(folder, size, False if quiet else None, (lambda text: None) if quiet else click.echo)


@xwave.command()
@click.argument("path", metavar="INPUT")
@option("--noise", is_flag=True, help="Measure the noise too, which reads all of it.")
@options.dims
@options.variable
@options.gaps
@options.storage_options
def info(noise: bool, **settings: object) -> None:
    """Show a file's images: their dimensions, chunks, pixel size and place.

    \b
    Example:
      xwave info mosaic.fits --noise
    """
    from xwave.cli.info import describe

    for line in describe(Source.taken_from(settings), noise):
        click.echo(line)


@xwave.command()
@options.scales
@options.taps
@options.generation
@options.boundary_rule
@option("--support", metavar="PATH", help="Also save where the planes exceed K times their noise.")
@options.threshold(3)
@options.job()
def atrous(k: float | list[float], **settings: object) -> None:
    """Split an image into à trous planes.

    \b
    Examples:
      xwave atrous mosaic.fits planes.zarr --scales 6 --plot planes.png
      xwave atrous sst.nc planes.zarr --variable sst --boundary lon=wrap
    """
    from xwave.plot import results

    with started(settings) as (job, image):
        planes = image.wavelet.atrous(**settings)
        options.warn_of_ignored("no --support", [] if job.support else ["k"])
        support = planes.wavelet.support(k=k) if job.support else None
        job.save(planes)
        if job.support and support is not None:
            job.save(support, job.support)
        job.draw(lambda: results.planes(planes, job.plot_region, results.IN_THE_COMMAND))


def _save_restored(
    job: Job, image: xr.DataArray, result: xr.DataArray, title: str, difference: bool = True
) -> None:
    from xwave.plot.results import before_and_after

    job.save(result)
    # Reading the result back is far cheaper than computing it again.
    job.draw(
        lambda: before_and_after(
            image, job.reopen(result), job.dims, title, job.plot_region, difference
        )
    )


@xwave.command()
@options.method(denoising.METHODS)
@options.scales
@options.threshold(3)
@options.noise
@option("--positive", is_flag=True, help="Allow no negative values.")
@option("--iterations", default=6, help="For the iterative method.")
@options.taps
@options.generation
@options.boundary_rule
@option("--residual", metavar="PATH", help="Also save what was removed.")
@option("--noise-map", metavar="PATH", help="Also save the rms of the noise, as it is measured.")
@options.job()
def denoise(**settings: object) -> None:
    """Remove the noise from an image.

    \b
    Examples:
      xwave denoise mosaic.fits clean.zarr
      xwave denoise radio.fits clean.fits --plot
      xwave denoise cells.tif clean.tif --noise mixed --gain 2.1 --read-noise 4 --offset 100
    """
    with started(settings) as (job, image):
        ignored = denoising.named(str(settings["method"])).ignores
        own_planes = {"kernel"} if settings["generation"] == 2 else set()
        options.warn_of_ignored(f"--method {settings['method']}", ignored - own_planes)
        _save_restored(job, image, clean := image.wavelet.denoise(**settings), "denoised")
        if job.residual:
            job.save(clean.copy(data=(image - job.reopen(clean)).data), job.residual)
        if job.noise_map:
            job.save(image.wavelet.measure_noise(dims=job.dims).rms, job.noise_map)


@xwave.command()
@option("--scales", type=int, help="[default: as many as fit, up to 10]")
@option(
    "-k",
    "--k",
    type=options.numbers,
    metavar="K",
    help="The threshold in σ, or one a scale; 0 keeps the noise. [default: 5,2,1,1...]",
)
@option("--edge-aware", is_flag=True, help="Leave weaker halos round bright features.")
@option("--weights", type=options.numbers, metavar="W,W", help="Factors on the finest scales.")
@option("--blend", default=0.0, help="The share of the gamma-stretched image; try 0.99.")
@option("--gamma", default=3.2, help="Of that stretch.")
@options.noise
@options.boundary_rule
@options.job()
def enhance(**settings: object) -> None:
    """Show faint structure at all scales at once.

    \b
    Examples:
      xwave enhance corona.fits whitened.fits --plot
      xwave enhance corona.fits whitened.fits --edge-aware --blend 0.99
    """
    with started(settings) as (job, image):
        options.warn_of_ignored("--blend 0", [] if settings["blend"] else ["gamma"])
        _save_restored(job, image, image.wavelet.enhance(**settings), "enhanced", difference=False)


@xwave.command()
@option("--psf", required=True, metavar="PSF", help="A file, or the FWHM in pixels: 3.4 or 6,2,2.")
@option("--recentre", "--recenter", is_flag=True, help="Centre the PSF, to a part of a pixel.")
@options.method(deconvolution.METHODS)
@option(
    "--resolution",
    type=options.numbers,
    metavar="FWHM",
    help="Restore points as Gaussians so many pixels wide. [default: as sharp as the data shows]",
)
@option(
    "--iterations", type=int, help="[default: 200, or 50 for a method that never stops by itself]"
)
@option(
    "--filter", default="auto", metavar="NAME", help="The denoising method to run first, or none."
)
@option("--wavelets", default="atrous", metavar="NAME", help="Filter on atrous or psf wavelets.")
@option(
    "--accelerate/--no-accelerate", default=True, help="Scale Landweber's steps pixel by pixel."
)
@options.scales
@options.threshold(3)
@options.noise
@options.boundary_rule
@options.job()
def deconvolve(psf: str, filter: str, **settings: object) -> None:
    """Undo the blur of a point spread function.

    \b
    Examples:
      xwave deconvolve field.fits sharp.fits --psf psf.fits
      xwave deconvolve field.fits sharp.fits --psf 3.4
      xwave deconvolve stack.tif sharp.zarr --psf bead.tif --dims z,y,x --recentre
    """
    with started(settings) as (job, image):
        result = image.wavelet.deconvolve(job.psf(psf, image), filter=filter, **settings)
        method = deconvolution.named(str(settings["method"]), bool(settings["accelerate"]))
        ignored = method.ignores(filter, str(settings["wavelets"]))
        options.warn_of_ignored(f"--method {settings['method']} and --filter {filter}", ignored)
        _save_restored(job, image, result, "deconvolved")


@xwave.command()
@option("--despike", is_flag=True, help="Replace hot and cold pixels and cosmic rays.")
@option("--destripe", metavar="DIM", help="Remove the stripes along DIM: y for bad columns.")
@option("--inpaint", is_flag=True, help="Fill the gaps.")
@option("-k", "--k", default=4.5, help="The least height of a spike, in σ.")
@option("--sigma", metavar="VALUE", help="The noise: a number, or a map. [default: measured]")
@option(
    "--scales",
    default=5,
    help="Gaps are filled 2^(scales+1) pixels deep, and stripes half as wide are removed.",
)
@options.job()
def repair(despike: bool, destripe: str | None, inpaint: bool, **settings: Any) -> None:
    """Mend spikes, stripes and gaps, in that order and in one pass.

    \b
    Examples:
      xwave repair frame.fits mended.fits --despike --destripe y --inpaint --plot
      xwave repair frame.fits filled.fits --mask flags.fits --inpaint
    """
    if not (despike or destripe or inpaint):
        raise click.UsageError("Give at least one of --despike, --destripe DIM and --inpaint.")
    with started(settings) as (job, image):
        options.warn_of_ignored("no --despike", [] if despike else ["k", "sigma"])
        options.warn_of_ignored("--despike alone", [] if destripe or inpaint else ["scales"])
        result, scales = job.source.weighted(image), settings.pop("scales")
        if despike:
            result = result.wavelet.despike(**settings)
        if destripe:
            pair = job.dims if len(job.dims or ()) == 2 and destripe in (job.dims or ()) else None
            result = result.wavelet.destripe(destripe, scales=scales, dims=pair)
        if inpaint:
            result = result.wavelet.inpaint(scales, dims=job.dims)
        _save_restored(job, image, result, "repaired")


@xwave.command()
@options.threshold(4.7)
@option("--scales", type=int, help="The coarsest scale searched. [default: 5, or 3 in a cube]")
@option("--first-scale", type=int, help="The finest; 1 lists hot pixels too. [default: 2]")
@option(
    "--aperture", type=float, metavar="RADIUS", help="Also sum the flux within this many pixels."
)
@option("--psf", metavar="PSF", help="To filter with and fit: a file, or the FWHM in pixels.")
@options.zero_point
@option("--residual", metavar="PATH", help="Also save the image less its background and sources.")
@option("--segments", metavar="PATH", help="Also save the image of the sources' ids.")
@options.noise
@options.boundary_rule
@options.job("CATALOGUE")
def detect(psf: str | None, **settings: object) -> None:
    """List the sources in an image.

    CATALOGUE is .csv, .ecsv, .fits (a table) or .reg (DS9 regions).

    \b
    Examples:
      xwave detect mosaic.fits sources.ecsv --plot sources.png
      xwave detect counts.fits sources.reg --noise poisson -k 5
      xwave detect stack.tif spots.csv --dims z,y,x --segments labels.tif
    """
    from xwave.io.saving import prepare_catalogue
    from xwave.plot.results import overlay

    with started(settings) as (job, image):
        job.protect(job.source.path)
        settings["psf"] = job.psf(psf, image) if psf else None
        prepare_catalogue(job.target, job.overwrite)
        if job.segments:
            job.save(image.wavelet.segment(**settings), job.segments)
        found = image.wavelet.detect(progress=job.progress, **settings)
        job.say(f"Found {len(found)} source{'s' * (len(found) != 1)}")
        job.save(found)
        if job.residual:
            sources = image.wavelet.model(found, dims=job.dims)
            job.save(image - image.wavelet.background(dims=job.dims) - sources, job.residual)
        job.draw(lambda: overlay(image, found, job.dims, job.plot_region))


@xwave.command()
@option("--aperture", type=options.numbers, metavar="R,R", help="One radius in pixels, or several.")
@option("--psf", metavar="PSF", help="Fit this to every row: a file, or the FWHM in pixels.")
@option("--sigma", metavar="VALUE", help="The noise: a number, or a map. [default: measured]")
@option("--gain", type=float, help="The value of one count, for the sources' own noise.")
@options.zero_point
@options.job("OUTPUT", click.argument("catalogue", metavar="CATALOGUE"))
def measure(catalogue: str, psf: str | None, **settings: object) -> None:
    """Measure the fluxes at a catalogue's places.

    CATALOGUE is a CSV, ECSV or FITS table with ra and dec, or with x and y counted from 0. OUTPUT
    is .csv, .ecsv or .fits.

    \b
    Examples:
      xwave measure i_band.fits g_sources.ecsv i_fluxes.ecsv
      xwave measure "epochs/*.fits" stars.csv curves.csv --aperture 3,6
    """
    from xwave.io.formats.catalogue_reader import as_frame
    from xwave.io.saving import prepare_catalogue
    from xwave.plot.results import overlay

    with started(settings) as (job, image):
        for path in (job.source.path, catalogue):
            job.protect(path)
        prepare_catalogue(job.target, job.overwrite)
        table, own = as_frame(catalogue, job.storage_options), job.psf(psf, image) if psf else None
        found = image.wavelet.measure(table, psf=own, progress=job.progress, **settings)
        job.say(f"Measured {found.flux.notna().sum()} of {len(found)} rows")
        job.save(found)
        marks = found.dropna(subset="flux").assign(a=2.0, b=2.0, theta=0.0)
        job.draw(lambda: overlay(image, marks, job.dims, job.plot_region))


@xwave.command()
@option("--size", default=64.0, help="In pixels: what varies more slowly is background.")
@options.job()
def background(**settings: object) -> None:
    """Find the light that an image's sources stand on.

    \b
    Example:
      xwave background mosaic.fits sky.fits --size 128 --plot
    """
    with started(settings) as (job, image):
        _save_restored(job, image, image.wavelet.background(**settings), "background")


@xwave.command()
@click.argument("path", metavar="INPUT")
@option("--catalogue", "--catalog", metavar="PATH", help="Sources to draw. [default: detected]")
@option("--port", default=0, type=click.IntRange(0, 65535), help="0 is any free one.")
@option("--host", default="127.0.0.1", help="Anyone who can reach this address can see the data.")
@option("--origin", multiple=True, metavar="HOST:PORT", help="Another name of it, as by a proxy.")
@options.dims
@options.variable
@options.gaps
@options.storage_options
def view(catalogue: str | None, port: int, host: str, origin: tuple[str], **settings: Any) -> None:
    """Look at an image and its scales in a browser.

    It prints the page's address, and runs until it is interrupted. INPUT may also be the planes
    that xwave saved.

    \b
    Example:
      xwave view mosaic.zarr --catalogue sources.ecsv
    """
    from xwave.view.scene import Scene
    from xwave.view.showing import serve

    source = Source.taken_from(settings)
    scene = Scene(
        source.image_or_planes(), source.dims, catalogue, source.words, source.storage_options
    )
    serve(scene, host, port, list(origin), click.echo)


@xwave.command("compile")
@options.quiet
def compile_ahead(quiet: bool) -> None:
    """Compile all the loops now, and not when each is first used.

    It takes some minutes. Run it when a container is built, or once before a cluster starts. The
    result is kept beside the package, or in NUMBA_CACHE_DIR, and serves processors of this kind.

    \b
    Example:
      xwave compile
    """
    from xwave.compiling import compile_all

    compile_all((lambda text: None) if quiet else click.echo)

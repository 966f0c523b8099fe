"""Options that several commands share, and the job that they describe."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import pandas as pd
import xarray as xr

import xwave
from xwave import _checks
from xwave._extras import require
from xwave.deconvolution import methods as deconvolution
from xwave.denoising import methods as denoising
from xwave.noise.options import Sigma

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from xwave.noise.report import Report
    from xwave.plot.parts import Region

Command = Callable[..., None]
Decorator = Callable[[Command], Command]


def _words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",")]


def numbers(text: object) -> float | list[float]:
    """3 or 4,3,3."""
    values = [float(word) for word in _words(str(text))]
    return values[0] if len(values) == 1 else values


def kernel(text: str) -> str | float | list[float]:
    return numbers(text) if "," in text else text


def boundary(text: str) -> str | dict[str, str]:
    """mirror or lon=wrap,lat=nearest."""
    return dict(word.partition("=")[::2] for word in _words(text)) if "=" in text else text


def _missing(text: str) -> list[float]:
    """0 or -9999,-999 or none."""
    return [] if text == "none" else [float(word) for word in _words(text)]


def _region(text: str) -> str | dict[str, slice]:
    """all or y=0:500,x=1000:1500."""
    if text == "all":
        return text
    found = [re.fullmatch(r"(.+)=(-?\d+)?:(-?\d+)?", word) for word in _words(text)]
    if not all(found):
        raise ValueError("expected all, or pixel numbers such as y=0:500,x=1000:1500")
    return {m[1]: slice(*(n and int(n) for n in m.group(2, 3))) for m in found if m}


def _json_object(text: str) -> dict[str, object]:
    if not isinstance(value := json.loads(text), dict):
        raise ValueError('expected a JSON object, such as {"anon": true}')
    return value


def _all(*decorators: Decorator) -> Decorator:
    def apply(function: Command) -> Command:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


option = click.option
quiet = option("-q", "--quiet", is_flag=True, help="No progress bar and no report.")
scales = option("--scales", default=5, help="The number of detail planes.")
taps = option(
    "--kernel", default="b3", type=kernel, metavar="NAME", help="b3, linear, or taps such as 1,2,1."
)
generation = option("--generation", default=1, help="2 leaves no dark rings round sources.")
sigma = option(
    "--sigma",
    metavar="VALUE",
    help="The noise: auto, a number, per_scale, or the file of a map. [default: auto]",
)
noise = _all(
    sigma,
    option("--noise", default="auto", metavar="MODEL", help="auto, gaussian, poisson or mixed."),
    option("--gain", default=1.0, help="The value of one count."),
    option("--read-noise", type=float, help="The σ of the Gaussian part of mixed noise."),
    option("--offset", default=0.0, help="The value of no counts."),
    option("--background", metavar="VALUE", help="The counts expected: a number, or a file."),
    option("--exposure", metavar="VALUE", help="The exposure of counts: a number, or a file."),
)


boundary_rule = option(
    "--boundary",
    default="mirror",
    type=boundary,
    metavar="NAME",
    help="mirror, reflect, nearest or wrap; or by dimension, as in lon=wrap.",
)


dims = option(
    "--dims", type=_words, metavar="A,B", help="The dimensions to transform. [default: the image's]"
)
variable = option(
    "--variable", "--hdu", metavar="NAME", help="Which image of INPUT: a variable or a FITS HDU."
)
mask = option(
    "--mask",
    metavar="PATH",
    help="A file, or an HDU or variable of INPUT, that is not 0 where there is no data; or none.",
)
storage_options = option(
    "--storage-options", type=_json_object, metavar="JSON", help="For URLs, as fsspec takes them."
)


def warn_of_ignored(method: str, ignored: Iterable[str]) -> None:
    """Of those among these arguments that the user has given."""
    context = click.get_current_context()
    for parameter in context.command.params:
        source = context.get_parameter_source(parameter.name or "")
        if parameter.name in ignored and source is not click.core.ParameterSource.DEFAULT:
            flags = "/".join([parameter.opts[0], *parameter.secondary_opts])
            _checks.warn(f"{flags} is ignored: it has no effect with {method}")


def method(table: Mapping[str, denoising.Method | deconvolution.Method]) -> Decorator:
    """The first of a table is its default."""
    listed = "; ".join(f"{name}: {each.summary}" for name, each in table.items())
    return option("--method", default=next(iter(table)), metavar="NAME", help=f"{listed}.")


def threshold(default: float) -> Decorator:
    text = "The threshold in σ, or one a scale: 4,3,3."
    return option("-k", "--k", default=str(default), type=numbers, metavar="K", help=text)


def job(output: str = "OUTPUT") -> Decorator:
    return _all(
        click.argument("source", metavar="INPUT"),
        click.argument("target", metavar=output),
        dims,
        variable,
        option(
            "--missing",
            type=_missing,
            metavar="VALUES",
            help="Values of INPUT that are gaps, beside those that it declares; or none.",
        ),
        mask,
        option(
            "--chunks",
            type=click.IntRange(1),
            metavar="N",
            help="A chunk's side. [default: about 1024]",
        ),
        storage_options,
        option("--cog", is_flag=True, help="Make a .tif a cloud-optimised GeoTIFF."),
        option("--overwrite", is_flag=True, help=f"Replace {output}, once the new one is whole."),
        option(
            "--plot",
            is_flag=False,
            flag_value="",
            metavar="[FILE]",
            help=f"Save a picture. [default FILE: {output} as .png]",
        ),
        option(
            "--plot-region",
            type=_region,
            metavar="PART",
            help="The pixels to draw: y=0:500,x=0:500, or all. [default: all, or the middle]",
        ),
        option(
            "--workers", type=click.IntRange(1), metavar="N", help="Threads. [default: one a core]"
        ),
        option("--scheduler", metavar="ADDRESS", help="Run on this dask cluster instead."),
        quiet,
    )


@dataclass
class Job:
    source: str
    target: str
    dims: list[str] | None
    variable: str | None
    missing: list[float] | None
    mask: str | None
    chunks: int | None
    storage_options: dict[str, object] | None
    cog: bool
    overwrite: bool
    plot: str | None
    plot_region: "Region"
    workers: int | None
    scheduler: str | None
    quiet: bool
    segments: str | None
    _reported = False

    @cached_property
    def measured(self) -> "Report":
        from xwave.noise.report import Report

        return Report()

    @property
    def outputs(self) -> list[str]:
        return [path for path in (self.target, self.segments, self.plot) if path]

    @property
    def progress(self) -> bool | None:
        return False if self.quiet else None

    def say(self, text: str) -> None:
        if not self.quiet:
            click.echo(text)

    def report_noise(self) -> None:
        """Once, when the first result has needed all of it."""
        if not (self.measured.is_empty or self._reported):
            self.say(f"Measured the noise: {self.measured.in_words()}")
            self.measured.warn(for_command=True)
            self._reported = True

    def open(self, path: str, variable: str | None = None) -> xr.DataArray:
        return xwave.open_dataarray(path, variable, storage_options=self.storage_options)

    def protect(self, path: str, outputs: Sequence[str] | None = None) -> None:
        """Refuse to write over an input, to which a result may no longer refer."""
        from xwave.io.formats import frames
        from xwave.io.location import Location

        files = frames.listed(path, self.storage_options) or [
            Location.of(path, self.storage_options)
        ]
        for output in self.outputs if outputs is None else outputs:
            written = Location.of(output, self.storage_options)
            # A picture may lie in a store's folder, where it harms nothing.
            if any(map(written.holds if output is self.plot else written.overlaps, files)):
                raise ValueError(
                    f"refusing to write {output}: it is one of its own inputs or outputs"
                )

    def save(self, result: xr.DataArray | xr.Dataset | pd.DataFrame, to: str = "") -> None:
        xwave.save(
            result,
            to or self.target,
            self.overwrite,
            progress=self.progress,
            storage_options=self.storage_options,
            cog=self.cog,
        )
        self.report_noise()
        self.say(f"Wrote {to or self.target}")

    def reopen(self, result: xr.DataArray) -> xr.DataArray:
        """The saved image, with the dimensions of `result`."""
        from xwave.transforms.axes import choose_dims, spatial_pair

        saved = self.open(self.target)
        if self.target.lower().endswith((".tif", ".tiff")):
            result = result.transpose(
                ..., *(spatial_pair(result.dims) or choose_dims(result, None))
            )
        return result.copy(data=saved.data.reshape(result.shape))

    def draw(self, figure: Callable[[], "Figure"]) -> None:
        if self.plot:
            Path(self.plot).parent.mkdir(parents=True, exist_ok=True)
            figure().savefig(self.plot, dpi=110)
            self.say(f"Wrote {self.plot}")

    def check_plot(self) -> None:
        """Before the work, not hours after it."""
        if self.plot is None:
            return
        kinds = require(
            "matplotlib.backend_bases", "plot"
        ).FigureCanvasBase.get_supported_filetypes()
        beside = Path(self.target).name if "://" in self.target else self.target
        path = Path(self.plot or Path(beside).with_suffix(".png"))
        if path.suffix[1:].lower() not in kinds:
            raise ValueError(f"--plot needs a name that ends in .png, .pdf or .svg, got {path}")
        if path.exists() and not self.overwrite:
            raise FileExistsError(f"{path} exists; to replace it, use --overwrite")
        if not (folder := next(each for each in path.absolute().parents if each.exists())).is_dir():
            raise NotADirectoryError(f"--plot {path}: {folder} is no folder")
        self.plot = str(path)

    def psf(self, text: str) -> float | list[float] | xr.DataArray:
        try:
            return numbers(text)
        except ValueError:
            self.protect(text)
        return self.open(text)

    def noise(self, text: str, image: xr.DataArray) -> Sigma:
        try:
            return numbers(text)
        except ValueError:
            if text in ("auto", "per_scale"):
                return None if text == "auto" else text
        self.protect(text)
        noise_map = self.open(text)
        # Two files name their axes as they please: go by shape.
        return (
            image.copy(data=noise_map.data)
            if noise_map.shape == image.shape
            else noise_map.squeeze().data
        )


@contextmanager
def started(options: dict[str, Any]) -> Iterator[tuple[Job, xr.DataArray]]:
    """The job and its image. What remains in `options` is the library call's arguments."""
    from xwave.chunked.batches import using, watching
    from xwave.chunked.graph import block_shape
    from xwave.plot import parts
    from xwave.transforms.axes import choose_dims

    work = Job(**{name: options.pop(name, None) for name in Job.__dataclass_fields__})
    if work.workers and work.scheduler:
        raise ValueError(
            "--workers sets this machine's threads, so it does not go with --scheduler"
        )
    work.check_plot()
    work.protect(work.source, work.outputs[1:])  # `save` itself knows what an image is made of
    for count, output in enumerate(work.outputs):
        work.protect(output, work.outputs[:count])
    if work.mask:
        work.protect(work.mask)
    options["dims"] = work.dims
    open_as: dict[str, Any] = {
        "dims": work.dims,
        "missing": work.missing,
        "mask": False if work.mask == "none" else work.mask,
        "storage_options": work.storage_options,
    }
    image = xwave.open_dataarray(work.source, work.variable, **open_as)
    if work.chunks:
        chunks = dict(zip(image.dims, block_shape(image.data))) | dict.fromkeys(
            choose_dims(image, work.dims), work.chunks
        )
        image = xwave.open_dataarray(work.source, work.variable, chunks, **open_as)
    if work.plot_region is not None:  # before the work, not hours after it
        warn_of_ignored("no --plot", [] if work.plot else ["plot_region"])
        parts.choose(
            image, {d: image.sizes[d] for d in choose_dims(image, work.dims)}, work.plot_region
        )
    for name in ("sigma", "background", "exposure"):
        if options.get(name) is not None:
            options[name] = work.noise(options[name], image)
    with using(work.workers, work.scheduler), watching(work.measured.add):
        yield work, image

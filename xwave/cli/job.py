"""One run of a command: its input, its outputs, and what it says."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import pandas as pd
import xarray as xr

import xwave
from xwave._extras import require
from xwave.cli.options import given_flags, numbers, warn_of_ignored
from xwave.cli.source import Source
from xwave.noise.options import Sigma

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from xwave.noise.report import Report
    from xwave.plot.parts import Region


@dataclass
class Job:
    source: Source
    target: str
    chunks: int | None
    cog: bool
    overwrite: bool
    plot: str | None
    plot_region: "Region"
    workers: int | None
    scheduler: str | None
    quiet: bool
    segments: str | None
    residual: str | None
    support: str | None
    noise_map: str | None
    _reported = False

    @cached_property
    def measured(self) -> "Report":
        from xwave.noise.report import Report

        return Report()

    @property
    def dims(self) -> list[str] | None:
        return self.source.dims

    @property
    def storage_options(self) -> dict[str, object] | None:
        return self.source.storage_options

    @property
    def outputs(self) -> list[str]:
        others = self.segments, self.residual, self.support, self.noise_map, self.plot
        return [path for path in (self.target, *others) if path]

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

    def open(self, path: str) -> xr.DataArray:
        return xwave.open_dataarray(path, storage_options=self.storage_options)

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

    def _check_plot(self) -> None:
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

    def psf(self, text: str, image: xr.DataArray) -> float | list[float] | xr.DataArray:
        from xwave.io.formats.fits import psfex
        from xwave.io.location import Location

        try:
            return numbers(text)
        except ValueError:
            self.protect(text)
        try:
            return self.open(text)
        except ValueError:
            location = Location.of(text, self.storage_options)
            is_file = location.exists() and not location.is_folder()
            if not is_file or (grid := psfex.grid(location, image.shape)) is None:
                raise
        return xr.DataArray(grid)

    def noise(self, text: str, image: xr.DataArray) -> Sigma:
        try:
            return numbers(text)
        except ValueError:
            if text in ("auto", "per_scale"):
                return None if text == "auto" else text
        self.protect(text)
        found = self.source.companion(text)
        # Two files name their axes as they please: go by shape.
        return image.copy(data=found.data) if found.shape == image.shape else found.squeeze().data

    def check(self) -> None:
        """Before the work, not hours after it."""
        if self.workers and self.scheduler:
            raise ValueError(
                "--workers sets this machine's threads, so it does not go with --scheduler"
            )
        self._check_plot()
        self.protect(self.source.path, self.outputs[1:])  # `save` knows what an image is made of
        for count, output in enumerate(self.outputs):
            self.protect(output, self.outputs[:count])
        for path in filter(None, (self.source.mask, self.source.weight)):
            self.protect(path)

    def check_plot_region(self, image: xr.DataArray) -> None:
        from xwave.plot import parts
        from xwave.transforms.axes import choose_dims

        if self.plot_region is not None:
            warn_of_ignored("no --plot", [] if self.plot else ["plot_region"])
            sizes = {dim: image.sizes[dim] for dim in choose_dims(image, self.dims)}
            parts.choose(image, sizes, self.plot_region)


def _state_noise(work: Job, image: xr.DataArray, options: dict[str, Any]) -> None:
    """Turn the words in `options` into the library's arguments."""
    for name in ("sigma", "background", "exposure"):
        if options.get(name) is not None:
            options[name] = work.noise(options[name], image)
    if not work.source.weight:
        return
    others = ["sigma", "read_noise", "offset", "background", "exposure"] + ["gain"] * (
        "noise" in options
    )
    if flags := given_flags(others + ["noise"] * (options.get("noise") in ("poisson", "mixed"))):
        raise ValueError(f"--weight states the noise, so it does not go with {flags[0]}")
    options["sigma"] = work.source.rms(image)


@contextmanager
def started(options: dict[str, Any]) -> Iterator[tuple[Job, xr.DataArray]]:
    """The job and its image. What remains in `options` is the library call's arguments."""
    from xwave.chunked.batches import using, watching

    options["source"] = Source.taken_from(options)
    work = Job(**{name: options.pop(name, None) for name in Job.__dataclass_fields__})
    work.check()
    options["dims"] = work.dims
    image = work.source.image(work.chunks)
    work.check_plot_region(image)
    with using(work.workers, work.scheduler), watching(work.measured.add):
        if "sigma" in options:
            _state_noise(work, image, options)
        else:
            image = work.source.weighted(image)
        yield work, image

"""Options that several commands share."""

import json
import re
from collections.abc import Callable, Collection, Mapping

import click

from xwave import _checks
from xwave.deconvolution import methods as deconvolution
from xwave.denoising import methods as denoising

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
    help="The noise: auto, a number, per_scale, or a map: a file, HDU or variable. [default: auto]",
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
gaps = _all(
    option(
        "--missing",
        type=_missing,
        metavar="VALUES",
        help="Values of INPUT that are gaps, beside those that it declares; or none.",
    ),
    option(
        "--mask",
        metavar="PATH",
        help="A file, or an HDU or variable of INPUT, that is not 0 in gaps; or none.",
    ),
    option(
        "--weight",
        metavar="PATH",
        help="The same for the inverse variance, which is 0 where there is no data.",
    ),
)
zero_point = option(
    "--zero-point", type=float, help="The magnitude of a flux of 1. [default: the header's]"
)
storage_options = option(
    "--storage-options", type=_json_object, metavar="JSON", help="For URLs, as fsspec takes them."
)


def given_flags(arguments: Collection[str]) -> list[str]:
    """Of those among these arguments that the user has given."""
    context = click.get_current_context()
    return [
        "/".join([each.opts[0], *each.secondary_opts])
        for each in context.command.params
        if each.name in arguments
        and context.get_parameter_source(each.name) is not click.core.ParameterSource.DEFAULT
    ]


def warn_of_ignored(method: str, ignored: Collection[str]) -> None:
    for flag in given_flags(ignored):
        _checks.warn(f"{flag} is ignored: it has no effect with {method}")


def method(table: Mapping[str, denoising.Method | deconvolution.Method]) -> Decorator:
    """The first of a table is its default."""
    listed = "; ".join(f"{name}: {each.summary}" for name, each in table.items())
    return option("--method", default=next(iter(table)), metavar="NAME", help=f"{listed}.")


def threshold(default: float) -> Decorator:
    text = "The threshold in σ, or one a scale: 4,3,3."
    return option("-k", "--k", default=str(default), type=numbers, metavar="K", help=text)


def job(output: str = "OUTPUT", *inputs: Decorator) -> Decorator:
    return _all(
        click.argument("path", metavar="INPUT"),
        *inputs,
        click.argument("target", metavar=output),
        dims,
        variable,
        gaps,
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

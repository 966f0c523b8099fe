"""What the right panel can show: how each is computed, and how to have it for the whole image."""

import shlex
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import xarray as xr

METHODS = ["local_wiener", "hard", "soft", "iterative"]  # the others need the whole image
MOST_SCALES = 8  # deeper ones would read far more than is in view
_USUAL_SCALES = 5


class Choice(NamedTuple):
    """The state of the controls."""

    layer: str = "scale"
    scale: int = 2
    k: float = 3.0
    method: str = METHODS[0]
    element: tuple[tuple[Hashable, int], ...] = ()  # its index along each batch dimension

    @property
    def scales(self) -> int:
        return max(self.scale, _USUAL_SCALES)


class Layer(NamedTuple):
    """The texts are templates, for the fields of a `Choice` and for `image`, `dims` and `input`."""

    compute: Callable[[xr.DataArray, Choice, Any], xr.DataArray]  # the last is `dims`
    python: str
    command: str
    controls: set[str]
    signed: bool = False


def _scale(image: xr.DataArray, choice: Choice, dims: Any) -> xr.DataArray:
    return image.wavelet.atrous(choice.scale, dims=dims).detail.sel(scale=choice.scale)


def _support(image: xr.DataArray, choice: Choice, dims: Any) -> xr.DataArray:
    planes = image.wavelet.atrous(choice.scales, dims=dims)
    return planes.wavelet.support(k=choice.k).sel(scale=choice.scale)


def _denoised(image: xr.DataArray, choice: Choice, dims: Any) -> xr.DataArray:
    return image.wavelet.denoise(choice.method, k=choice.k, dims=dims)


_ATROUS = "xwave atrous {input} planes.zarr --scales {scales}"
_DENOISE = "{image}.wavelet.denoise({method!r}, k={k:g}{dims})"
_DENOISE_COMMAND = "xwave denoise {input} clean.zarr --method {method}{k_flag}"

LAYERS = {
    "scale": Layer(
        _scale,
        "{image}.wavelet.atrous({scales}{dims}).detail.sel(scale={scale})",
        _ATROUS,
        {"scale"},
        True,
    ),
    "support": Layer(
        _support,
        "{image}.wavelet.atrous({scales}{dims}).wavelet.support(k={k:g}).sel(scale={scale})",
        _ATROUS + " --support support.zarr -k {k:g}",
        {"scale", "k"},
    ),
    "denoised": Layer(_denoised, _DENOISE, _DENOISE_COMMAND, {"k", "method"}),
    "removed": Layer(
        lambda image, choice, dims: image - _denoised(image, choice, dims),
        "{image} - " + _DENOISE,
        _DENOISE_COMMAND + " --residual removed.zarr",
        {"k", "method"},
        True,
    ),
    "noise": Layer(
        lambda image, choice, dims: image.wavelet.measure_noise(dims=dims).rms,
        "{image}.wavelet.measure_noise({only_dims}).rms",
        "xwave denoise {input} clean.zarr --noise-map noise.zarr",
        set(),
    ),
}


def recipe(
    layer: Layer, choice: Choice, image: str, dims: list[Hashable] | None, words: list[str]
) -> tuple[str, str]:
    """The line of Python, and the command. `words` are the input and its flags."""
    only_dims = f"dims={dims!r}" if dims else ""
    fields = choice._asdict() | {
        "scales": choice.scales,
        "image": image,
        "only_dims": only_dims,
        "dims": only_dims and f", {only_dims}",
        "input": shlex.join(words),
        "k_flag": "" if choice.method == METHODS[0] else f" -k {choice.k:g}",
    }
    return layer.python.format(**fields), layer.command.format(**fields)

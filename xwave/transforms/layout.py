"""How a decomposition lies in a Dataset or a DataTree, and how it is read back."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import MISSING, fields, replace
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from xwave import _checks
from xwave.chunked.graph import Array
from xwave.chunked.planes import Unstacked, stack
from xwave.positions import geo
from xwave.transforms import quantities
from xwave.transforms.atrous.transform import Atrous, SecondAtrous
from xwave.transforms.axes import Dims, dims_to_transform, spatial_pair
from xwave.transforms.banks import Banded
from xwave.transforms.base import Decimated, Transform
from xwave.transforms.cwt import scales as cwt_scales
from xwave.transforms.cwt.transform import Cwt
from xwave.transforms.decimated.dwt import Dwt
from xwave.transforms.decimated.lifting import Lifting
from xwave.transforms.decomposition import Decomposition
from xwave.transforms.fourier.transform import Fourier, Pyramid
from xwave.transforms.gaps import PACKING, declared, is_packed, without_declarations
from xwave.transforms.labels import Labels, fresh_coords, unwrap
from xwave.transforms.median.transform import Median
from xwave.transforms.stationary.transform import Swt

FORMAT = 1
TRANSFORMS: dict[str, type[Transform]] = {
    kind.name: kind
    for kind in (Atrous, SecondAtrous, Fourier, Pyramid, Cwt, Dwt, Lifting, Median, Swt)
}

Result = xr.Dataset | xr.DataTree

# In a tree, the `smooth` node keeps the image's own coordinates and mask under this prefix.
_IMAGE = "image_"


def decompose(kind: type[Transform], image: xr.DataArray, dims: Dims, **settings: Any) -> Result:
    if dims is None and kind is Cwt:
        dims = cwt_scales.time_dim(image, settings["scales"], settings["wavelet"])
    if dims is None and issubclass(kind, Banded | Cwt):  # type: ignore[arg-type]
        # A dimension of length 1 can be neither halved nor given a width.
        dims = [dim for dim in dims_to_transform(image, None) if image.sizes[dim] > 1] or None
    if settings.get("integer"):
        image = _with_every_value(image)
    array, labels = unwrap(image, dims)
    if issubclass(kind, Decimated):
        settings["shape"] = array.shape[-len(labels.dims) :]
    if kind is Cwt:
        settings["scales"] = cwt_scales.in_samples(
            image, labels.dims, settings["scales"], settings["wavelet"]
        )
        settings["descending"] = 1 if cwt_scales.runs_backwards(image, labels.dims) else None
    transform = kind(dims=labels.dims, **settings)
    ours = ["scale", "detail", "smooth", *["gaps"] * (not transform.shows_gaps)]
    if taken := [name for name in ours if name in image.dims or name in image.coords]:
        if any(name in image.dims or image[name].ndim for name in taken):
            raise ValueError(f"the result needs the names {taken}; .rename() them in the input")
        # A plane picked from another transform still carries its scalar labels.
        labels = Labels.of(image.drop_vars(taken), labels.dims)
    if any(name in labels.order or name in labels.coords for name in _lead(transform)):
        transform = replace(transform, band_dim=f"wavelet_{_lead(transform)[0]}")
    transform.check(array.shape, labels.coords)
    return pack(Decomposition.of(array, labels, transform))


def _with_every_value(image: xr.DataArray) -> xr.DataArray:
    """For a transform of integers, which have no NaN to put in a gap."""
    image = image.copy(deep=False)
    image.encoding["_FillValue"] = None
    if missing := declared(image):
        _checks.warn(
            f"integer=True is lossless, so it transforms the missing values {missing.values} as "
            "if they were data; without it they are gaps"
        )
        image.attrs = without_declarations(image.attrs)
    if is_packed(image):
        _checks.warn(
            "integer=True is lossless, so it transforms the packed integers, without units"
        )
        image.attrs = {k: v for k, v in image.attrs.items() if k not in (*PACKING, "units")}
    return image


def _lead(transform: Transform) -> tuple[str, ...]:
    return transform.bands[:1] if transform.bands else ()


def pack(planes: Decomposition) -> Result:
    transform, labels = planes.transform, planes.labels
    attrs = {"xwave_format": FORMAT, **transform.attrs()}
    if isinstance(labels.name, str):
        attrs["image_name"] = labels.name
    lead = _lead(transform)
    bands = dict([transform.bands]) if transform.bands else {}
    if isinstance(transform, Decimated):
        return _tree(planes, transform, attrs, bands)
    variables = {
        "detail": labels.of_differences().variable(stack(planes.details), ("scale", *lead))
    }
    if planes.smooth is not None:
        variables["smooth"] = labels.variable(planes.smooth)
    coords: dict[str, object] = {"scale": list(planes.scales), **bands}
    coords |= transform.scale_coords(labels.coords, planes.scales)
    if planes.gaps is not None:
        coords["gaps"] = _mask(labels, planes.gaps)
    return xr.Dataset(variables, labels.coords, attrs).assign_coords(coords)


def pack_mask(planes: Decomposition, name: str) -> xr.DataArray | xr.DataTree:
    """Boolean planes, which are no transform and so carry no description of one."""
    packed = pack(replace(planes, smooth=None, gaps=None))
    packed.attrs = {}
    return packed if isinstance(packed, xr.DataTree) else packed["detail"].rename(name)


def _mask(labels: Labels, gaps: Array) -> xr.Variable:
    mask = labels.variable(gaps)
    return xr.Variable(mask.dims, mask.data)


def _interpolate(values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Labels at fractional positions, continued in a straight line past the ends."""
    if values.dtype.kind not in "iufmM" or values.size == 1:
        return values[np.clip(np.rint(at).astype(int), 0, values.size - 1)]
    if values.dtype.kind in "iuf":
        values = values.astype(np.float64)
    elif np.datetime_data(values.dtype)[0] not in ("us", "ns"):
        values = values.astype(f"{values.dtype.kind}8[us]")
    low = np.clip(np.floor(at).astype(int), 0, values.size - 2)
    return values[low] + (values[low + 1] - values[low]) * (at - low)


def _level_coords(labels: Labels, positions: list[np.ndarray]) -> dict[Hashable, object]:
    coords: dict[Hashable, object] = dict(labels.batch_coords())
    for dim, at in zip(labels.dims, positions):
        if dim in labels.coords.indexes:
            own = labels.coords[dim]
            coords[dim] = (dim, _interpolate(own.to_numpy(), at), own.attrs)
        else:
            coords[dim] = (dim, pd.Index(at, copy=False), {"units": "pixel"})
    at_dim = dict(zip(labels.dims, positions))
    for name in (*geo.PIXELS, *geo.POSITIONS):
        if name in labels.coords and labels.coords[name].dtype.kind in "iuf":
            coords[name] = _resampled(labels.coords[name].variable, at_dim)
    if plane := spatial_pair(labels.order):
        coords |= geo.on_level(labels.coords, at_dim, plane)
    return coords


def _resampled(variable: xr.Variable, positions: dict[Hashable, np.ndarray]) -> xr.Variable:
    """`_interpolate` along several dimensions, of numbers that may be lazy."""
    attrs = variable.attrs
    for dim, at in positions.items():
        if dim in variable.dims:
            last = variable.sizes[dim] - 1
            low = np.clip(np.floor(at).astype(int), 0, max(last - 1, 0))
            before, after = (variable.isel({dim: i}) for i in (low, np.minimum(low + 1, last)))
            variable = before + (after - before) * xr.Variable([dim], at - low)
    return xr.Variable(variable.dims, variable.data, attrs)


def _tree(
    planes: Decomposition,
    transform: Decimated,
    attrs: dict[str, object],
    bands: dict[str, Sequence[str | float]],
) -> xr.DataTree:
    labels = planes.labels
    nodes = {"/": xr.Dataset(attrs=attrs)}
    for scale, detail in zip(planes.scales, planes.details):
        coords = _level_coords(labels, transform.positions(scale)) | bands
        nodes[f"scale_{scale}"] = xr.Dataset(
            {"detail": labels.of_differences().variable(detail, tuple(bands))}, coords
        )
    if planes.smooth is not None:
        image = labels.coords.to_dataset().drop_vars(list(labels.batch_coords()))
        if planes.gaps is not None:
            image = image.assign_coords(gaps=_mask(labels, planes.gaps))
        names = {*image.coords, *(dim for dim in labels.dims if dim in image.dims)}
        image = image.rename({name: f"{_IMAGE}{name}" for name in names})
        coords = _level_coords(labels, transform.positions(None))
        smooth = xr.Dataset({"smooth": labels.variable(planes.smooth)}, coords)
        nodes["smooth"] = smooth.assign_coords(image.coords)
    return xr.DataTree.from_dict(nodes)


def described(attrs: dict[Any, Any]) -> Transform:
    """The transform that a result's attrs describe."""
    if "xwave_format" not in attrs or "transform" not in attrs:
        raise ValueError(
            "this is not an xwave transform: its attrs lack 'xwave_format' and 'transform'. "
            "Make one from a DataArray, as in da.wavelet.atrous(), and keep its attrs."
        )
    if attrs["xwave_format"] != FORMAT or attrs["transform"] not in TRANSFORMS:
        raise ValueError(
            f"this is a {attrs['transform']!r} transform in format {attrs['xwave_format']!r}; this "
            f"xwave reads {', '.join(TRANSFORMS)} in format {FORMAT}. Upgrade xwave to read it."
        )
    kind = TRANSFORMS[attrs["transform"]]
    if lost := [f.name for f in fields(kind) if f.default is MISSING and f.name not in attrs]:
        raise ValueError(f"the transform's attrs have lost {lost}")
    return kind(**{f.name: attrs[f.name] for f in fields(kind) if f.name in attrs})


def unpack(result: Result) -> Decomposition:
    transform = described(result.attrs)
    if isinstance(transform, Decimated) != isinstance(result, xr.DataTree):
        if isinstance(result, xr.Dataset):
            raise ValueError(f"a {transform.name} is a DataTree; open it with xwave.open_transform")
        result = result.to_dataset()
    if isinstance(result, xr.DataTree):
        assert isinstance(transform, Decimated)
        planes = _from_tree(result, transform)
    else:
        planes = _from_dataset(result, transform)
    if strays := [scale for scale in planes.scales if scale not in transform.scale_labels]:
        raise ValueError(f"scale has the labels {strays}, which this transform did not make")
    labels = replace(planes.labels, name=result.attrs.get("image_name"))
    if planes.smooth is not None and str(units := labels.attrs.get("units")).startswith("delta_"):
        smooth = result["smooth/smooth" if isinstance(result, xr.DataTree) else "smooth"]
        attrs = labels.attrs | {
            "units": quantities.without_unit(cast(xr.DataArray, smooth)).attrs.get("units", units)
        }
        labels = replace(labels, attrs=attrs, difference_units=str(units))
    return replace(planes, labels=labels)


def _with_bands_of(detail: xr.DataArray, transform: Transform) -> Transform:
    if not transform.bands:
        return transform
    name, wanted = transform.bands
    present = np.atleast_1d(detail[name].to_numpy()).tolist() if name in detail.coords else []
    return transform if present == wanted else transform.with_bands(present)


def _plane_labels(detail: xr.DataArray, transform: Transform) -> Labels:
    if lost := [dim for dim in transform.dims if dim not in detail.dims]:
        raise ValueError(f"the transformed dims {lost} are gone: select or rename them afterwards")
    ours = ["scale", *_lead(transform)]
    plane = detail.drop_vars([k for k, c in detail.coords.items() if set(c.dims) & set(ours)])
    order = tuple(dim for dim in detail.dims if dim not in ours)
    return replace(Labels.of(plane, transform.dims), order=order)


def _from_dataset(result: xr.Dataset, transform: Transform) -> Decomposition:
    if "detail" not in result or "scale" not in result.coords or result["scale"].size == 0:
        raise ValueError("a transform needs its variable 'detail', with at least one scale")
    if "scale" not in result.dims:
        sizes = [f"scale_{dim}" for dim in transform.dims]
        result = result.drop_vars([n for n in sizes if n in result.coords and not result[n].ndim])
        detail = result["detail"].expand_dims("scale")
        result = result.drop_vars(["scale", "detail"]).assign(detail=detail)
    if not result.indexes["scale"].is_unique:
        raise ValueError(f"scale has repeated labels: {result.indexes['scale'].tolist()}")
    transform = _with_bands_of(result["detail"], transform)
    if lost := [name for name in _lead(transform) if name not in result.dims]:
        detail = result["detail"].expand_dims(lost)
        result = result.drop_vars([*lost, "detail"]).assign(detail=detail)
    masked = not transform.shows_gaps and "gaps" in result.coords
    labels = _plane_labels(result["detail"].drop_vars(["gaps"] * masked), transform)
    return Decomposition(
        transform,
        labels,
        tuple(result.indexes["scale"].tolist()),
        Unstacked(labels.bare(result["detail"], ("scale", *_lead(transform)))),
        labels.bare(result["smooth"]) if "smooth" in result else None,
        labels.bare(result["gaps"]) if masked else None,
    )


def _from_tree(tree: xr.DataTree, transform: Decimated) -> Decomposition:
    found = (re.fullmatch(r"scale_(\d+)", name) for name in tree.children)
    scales = tuple(sorted(int(match[1]) for match in found if match))
    if "smooth" not in tree.children or not scales:
        raise ValueError(
            f"a {transform.name} needs its child 'smooth' and at least one 'scale_N'; "
            f"this tree has {list(tree.children)}"
        )
    details = [tree[f"scale_{scale}"].to_dataset()["detail"] for scale in scales]
    node = tree["smooth"].to_dataset()
    for scale, plane in zip((*scales, None), (*details, node["smooth"])):
        shape = tuple(plane.sizes.get(dim) for dim in transform.dims)
        if (scale is None or scale <= transform.scales) and shape != transform.plane_shape(scale):
            raise ValueError(
                f"a plane has shape {shape}, not {transform.plane_shape(scale)}: "
                f"a {transform.name} cannot be cut along {list(transform.dims)}"
            )
    for detail in details:
        _with_bands_of(detail, transform)
    labels = _plane_labels(details[0], transform)
    names = [name for name in {*node.coords, *node.dims} if str(name).startswith(_IMAGE)]
    names = [name for name in names if name not in node["smooth"].coords or name == f"{_IMAGE}gaps"]
    image = node.drop_dims(transform.dims).rename({n: str(n).removeprefix(_IMAGE) for n in names})
    gaps = labels.bare(image["gaps"]) if "gaps" in image.coords else None
    image = image.drop_vars("gaps", errors="ignore").assign_coords(geo.off_level(image.coords))
    labels = replace(labels, coords=fresh_coords(image))
    lead = _lead(transform)
    bare = [labels.bare(detail, lead) for detail in details]
    return Decomposition(transform, labels, scales, bare, labels.bare(node["smooth"]), gaps)

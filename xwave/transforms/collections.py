"""The variables of a Dataset, each treated as an image, and their transforms in one tree."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import xarray as xr

from xwave.transforms.axes import Dims, choose_dims, dims_to_transform, role, spatial_pair

Result = xr.Dataset | xr.DataTree

# The child for the other variables, where planes of another size would clash with them in the root.
UNCHANGED = "unchanged"


def _numeric(dataset: xr.Dataset) -> dict[Hashable, xr.DataArray]:
    bounds = {v.attrs.get("bounds", v.encoding.get("bounds")) for v in dataset.variables.values()}
    return {
        name: array
        for name, array in dataset.data_vars.items()
        if array.ndim and array.dtype.kind in "biuf" and name not in bounds
    }


def images_of(
    dataset: xr.Dataset, dims: Dims
) -> tuple[dict[Hashable, xr.DataArray], tuple[Hashable, ...]]:
    """The variables that have the dimensions to transform, and those dimensions."""
    arrays = _numeric(dataset)
    if dims is None and arrays:

        def claim(array: xr.DataArray) -> tuple[bool, int]:
            marked = {"X", "Y"} <= {role(array, dim) for dim in array.dims}
            return marked or bool(spatial_pair(array.dims)), array.size

        dims = dims_to_transform(max(arrays.values(), key=claim), None)
    found: dict[Hashable, xr.DataArray] = {}
    for name, array in arrays.items():
        try:
            chosen = choose_dims(array, dims)
        except ValueError:
            continue
        found[name] = array
    if not found:
        shapes = {name: array.dims for name, array in dataset.data_vars.items()}
        raise ValueError(f"no numeric variable has 1 to 3 dims such as {dims}; they have {shapes}")
    return found, chosen


def own_options(options: Mapping[str, Any], name: Hashable) -> dict[str, Any]:
    """An argument may hold a value for each variable, as `estimate_noise` gives."""

    def own(key: str, value: Any) -> Any:
        by_variable = isinstance(value, Mapping) and key != "boundary" and name in value
        value = value[name] if by_variable else value
        return value.to_dataset() if isinstance(value, xr.DataTree) else value

    return {key: own(key, value) for key, value in options.items()}


def gathered(results: Mapping[Hashable, Result], dataset: xr.Dataset) -> xr.DataTree:
    """A child for each result. The rest of `dataset` is kept beside them."""
    if odd := [name for name in results if not isinstance(name, str) or "/" in name]:
        raise ValueError(f"a tree cannot have children named {odd}; .rename() those variables")
    rest = dataset.drop_vars(list(results), errors="ignore")
    trees = {
        str(n): r if isinstance(r, xr.DataTree) else xr.DataTree(r) for n, r in results.items()
    }
    sizes = {*(size for t in trees.values() for node in t.subtree for size in node.sizes.items())}
    if not any(isinstance(result, xr.DataTree) for result in results.values()) and all(
        rest.sizes.get(dim, n) == n for dim, n in sizes
    ):
        return xr.DataTree(rest, trees)
    if rest.data_vars or rest.coords:
        if UNCHANGED in trees:
            raise ValueError(f"the result needs the name {UNCHANGED!r}; .rename() that variable")
        trees[UNCHANGED] = xr.DataTree(rest)
    return xr.DataTree(xr.Dataset(attrs=dataset.attrs), trees)


def _is_transform(result: Result) -> bool:
    return "xwave_format" in result.attrs


def members(result: Result) -> dict[Hashable, Result]:
    """The transforms in a tree that `gathered` made; none for anything else."""
    if not isinstance(result, xr.DataTree) or _is_transform(result):
        return {}
    return {
        name: child.copy(deep=False) if child.children else child.to_dataset()
        for name, child in result.children.items()
        if _is_transform(child)
    }


def others(tree: xr.DataTree) -> xr.Dataset:
    rest = tree.children.get(UNCHANGED)
    return (tree if rest is None or _is_transform(rest) else rest).to_dataset()


def for_members(result: Result, function: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    """`function` of a transform; or of each in a tree of them, gathered as suits its results."""
    if not (found := members(result)):
        return function(result, **options)
    assert isinstance(result, xr.DataTree)
    results = {name: function(each, **own_options(options, name)) for name, each in found.items()}
    if all(isinstance(each, xr.DataArray) for each in results.values()):
        return others(result).assign(results)
    return gathered(results, others(result))

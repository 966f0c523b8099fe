import gzip
import pickle
import tracemalloc

import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr
from astropy.io import fits
from helpers import image, scipy_atrous, sky_header
from numpy.testing import assert_allclose, assert_array_equal

import xwave
from xwave.io import arrays


@pytest.fixture
def values(rng):
    return rng.integers(1, 200, (70, 90)).astype("i2")


def opened(path, *args, **kwargs):
    """Through a pickle, as a worker would get it."""
    array = xwave.open_dataarray(path, *args, **kwargs)
    assert array.chunks is not None
    return pickle.loads(pickle.dumps(array))


@pytest.mark.parametrize(
    "name",
    [
        "1904-66_SIN.fits", "AIPS_header.fits", "aia_171_cutout.fits", "ngc2997.fits",
        "simu_sky.fits", "img_hybiss_2d.tif", "RGB.byte.tif", "reduced.nc",
    ],
)  # fmt: skip
def test_real_files(real, name):
    path = real(name)
    if name.endswith(".fits"):
        expected = fits.getdata(path)
    elif name.endswith(".nc"):
        expected = xr.load_dataset(path).sst.values
    else:
        expected = tifffile.imread(path)
    if name.startswith("RGB"):
        expected = np.where(expected, expected, np.nan).transpose(2, 0, 1)
    array = opened(path, "sst" if name.endswith(".nc") else None)
    assert_array_equal(array, expected)
    detail = scipy_atrous(expected, 5, modes=["mirror"] * 2)[0]
    assert_allclose(array.wavelet.atrous().detail, detail, atol=1e-6 * np.nanmax(expected))


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_groups_and_bare_arrays(tmp_path, values, version):
    source = image(values).assign_coords(x=np.arange(90) / 2).rename("a").assign_attrs(units="K")
    source.to_zarr(tmp_path / "x.zarr", zarr_format=version, consolidated=False)
    xr.testing.assert_identical(opened(tmp_path / "x.zarr"), source)
    assert_array_equal(opened(tmp_path / "x.zarr" / "a"), values)
    zarr.create_array(tmp_path / "bare", data=values, zarr_format=version, chunks=(16, 16))
    assert opened(tmp_path / "bare").dims == ("y", "x")
    group = zarr.open_group(tmp_path / "nested", zarr_format=version)
    group.create_array("raw/first", data=values)
    assert_array_equal(opened(tmp_path / "nested"), values)
    group.create_array("second", data=2 * values)
    with pytest.raises(ValueError, match="several images: 'raw/first', 'second'"):
        opened(tmp_path / "nested")
    with pytest.raises(ValueError, match="no variable 'third'.*'second'"):
        opened(tmp_path / "nested", "third")
    assert_array_equal(opened(tmp_path / "nested", "second"), 2 * values)


@pytest.mark.parametrize(
    ("shape", "layout", "expected"),
    [
        ((5000, 5000), {"chunks": (100, 100), "shards": (2000, 2000)}, (1000, 1000)),
        ((5000, 5000), {"chunks": (2048, 2048)}, (2048, 2048)),
        ((5000, 50000), {"chunks": (1, 50000)}, (512, 8192)),
        ((900, 100, 100), {"chunks": (1, 100, 100)}, (104, 100, 100)),
        ((10**5, 10**5), {"chunks": (512, 512)}, (2048, 2048)),
    ],
)
def test_default_chunks(tmp_path, shape, layout, expected):
    zarr.create_array(tmp_path / "a.zarr", shape=shape, dtype="f4", **layout)
    assert xwave.open_dataarray(tmp_path / "a.zarr").data.chunksize == expected


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_gives_full_resolution(tmp_path, values, version):
    group = zarr.open_group(tmp_path / "a.ome.zarr", zarr_format=version)
    group.create_array("s0", data=values[None])
    group.create_array("s1", data=values[None, ::2, ::2])
    axes = [{"name": "c"}, {"name": "y", "unit": "micrometer"}, {"name": "x"}]
    scale = [{"type": "scale", "scale": [1, 0.5, 0.5]}]
    datasets = [{"path": "s0", "coordinateTransformations": scale}, {"path": "s1"}]
    description = {"multiscales": [{"axes": axes, "datasets": datasets}]}
    group.attrs.update(description if version == 2 else {"ome": description})
    array = opened(tmp_path / "a.ome.zarr")
    assert_array_equal(array[0], values)
    assert (array.dims, float(array.y[2]), array.y.units) == (("c", "y", "x"), 1, "micrometer")


@pytest.mark.parametrize("name", ["a.fits", "A.FIT", "a.fts", "a.fits.gz"])
@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_fits_scaling_and_blanks(tmp_path, values, name, kind):
    hdu = kind(values.copy(), name="SCI")
    hdu.header.update(BSCALE=0.5, BZERO=10, BLANK=7, BUNIT="Jy")
    table = fits.BinTableHDU.from_columns([fits.Column("a", "J", array=[1])])
    fits.HDUList([fits.PrimaryHDU(), table, hdu, fits.ImageHDU(values.T, name="ERR")]).writeto(
        tmp_path / name
    )
    array = opened(tmp_path / name, chunks=32)
    assert_array_equal(array, np.where(values == 7, np.nan, values / 2 + 10))
    assert (array.dtype, array.units) == ("f4", "Jy")
    assert_array_equal(opened(tmp_path / name, "err"), values.T)
    assert_array_equal(xr.open_dataarray(tmp_path / name)[::-3, 5], array[::-3, 5])
    with pytest.raises(ValueError, match="no image HDU 'DQ'.*2 'SCI'.*3 'ERR'"):
        opened(tmp_path / name, "DQ")


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "u4", "u8", "i8", "f4", "f8"])
def test_fits_types(tmp_path, values, dtype):
    values = values.astype(dtype)
    fits.writeto(tmp_path / "a.fits", values)
    assert opened(tmp_path / "a.fits").dtype == dtype
    assert_array_equal(opened(tmp_path / "a.fits"), values)


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_fits_is_read_by_windows(tmp_path, rng, monkeypatch, name):
    values = rng.integers(0, 9, (4096, 2048)).astype("f8")
    fits.writeto(tmp_path / "a.fits", values)
    whole = (tmp_path / "a.fits").read_bytes()
    (tmp_path / "a.fits.gz").write_bytes(
        gzip.compress(whole[: 10**7], 1) + gzip.compress(whole[10**7 :], 1)
    )
    tracemalloc.start()
    array = xwave.open_dataarray(tmp_path / name, chunks=128)
    corners = [array[y : y + 9, -9:].values for y in (4000, 600, 2500)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 2
    assert_array_equal(corners, [values[y : y + 9, -9:] for y in (4000, 600, 2500)])


@pytest.mark.parametrize("style", ["cdelt", "crota", "pc", "cd", "sip"])
@pytest.mark.parametrize("cut", [np.s_[5:, 11:60], np.s_[3::2, ::3], np.s_[::-1, 80:10:-2]])
def test_the_wcs_follows_slicing_into_a_saved_file(tmp_path, values, style, cut):
    from astropy.wcs import WCS

    header = sky_header(style)
    fits.writeto(tmp_path / "a.fits", values, header)
    part = opened(tmp_path / "a.fits", chunks=32)[cut].T.wavelet.denoise("hard", scales=2)
    xwave.save(part, tmp_path / "part.zarr")
    xwave.save(xwave.open_dataarray(tmp_path / "part.zarr"), tmp_path / "part.fits")
    expected = WCS(header).all_pix2world(
        np.arange(90)[cut[1]][[2, 20]], np.arange(70)[cut[0]][[4, 30]], 0
    )
    for wcs in (part.wavelet.wcs(), WCS(fits.getheader(tmp_path / "part.fits"))):
        assert_allclose(wcs.all_pix2world([2, 20], [4, 30], 0), expected, atol=1e-10, rtol=0)
    assert_array_equal(fits.getdata(tmp_path / "part.fits"), part.T)
    with pytest.raises(ValueError, match="uneven"):
        part.isel(x=[0, 1, 5]).wavelet.wcs()


@pytest.mark.parametrize("shape", [(1, 1, 70, 90), (70, 90, 1)])
def test_degenerate_axes_are_a_batch(tmp_path, values, shape):
    fits.writeto(tmp_path / "a.fits", values.reshape(shape))
    detail = opened(tmp_path / "a.fits").wavelet.atrous(2).detail
    assert_allclose(detail.squeeze(), scipy_atrous(values, 2)[0], atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [{}, {"byteorder": ">"}, {"compression": "zlib", "tile": (32, 32)}, {"compression": "lzw"}],
)
def test_tiff(tmp_path, values, options):
    stack = np.stack([values, 2 * values])
    tifffile.imwrite(tmp_path / "a.tif", stack, metadata={"axes": "ZYX"}, **options)
    array = opened(tmp_path / "a.tif", chunks=32)
    assert array.dims == ("z", "y", "x")
    assert_array_equal(array, stack)


def test_geotiff_through_a_transform_and_back(tmp_path, values):
    place = rasterio.Affine(30, 0, 1000, 0, -30, 5000)
    profile = {"width": 90, "height": 70, "count": 2, "dtype": "int16", "nodata": 7}
    with rasterio.open(
        tmp_path / "a.tif", "w", crs="EPSG:32618", transform=place, **profile
    ) as file:
        file.write(np.stack([values, values]))
    planes = opened(tmp_path / "a.tif", chunks=32)[:, 10:, ::2].wavelet.atrous(2)
    xwave.save(planes, tmp_path / "planes.zarr")
    planes = xwave.open_transform(tmp_path / "planes.zarr")
    assert planes.wavelet.reconstruct().rio.crs == "EPSG:32618"
    xwave.save(planes, tmp_path / "planes.tif")
    with rasterio.open(tmp_path / "planes.tif") as file:
        assert (file.crs, file.count, file.xy(1, 1)) == ("EPSG:32618", 6, place * (2.5, 11.5))
        assert_allclose(
            file.read()[::2].sum(0), np.where(values == 7, np.nan, values)[10:, ::2], atol=1e-4
        )


def test_npy_and_netcdf(tmp_path, values):
    for stored in (values, np.asfortranarray(values), values.astype(">f4"), values[0]):
        np.save(tmp_path / "a.npy", stored)
        assert_array_equal(opened(tmp_path / "a.npy", chunks=32), stored)
    xr.Dataset({"a": image(values), "profile": image(values[0])}).to_netcdf(tmp_path / "a.nc")
    assert_array_equal(opened(tmp_path / "a.nc"), values)


def test_urls(tmp_path, values, monkeypatch):
    import fsspec

    monkeypatch.setattr(arrays, "BAND_BYTES", 1000)
    fits.writeto(tmp_path / "a.fits", values)
    fits.CompImageHDU(values).writeto(tmp_path / "b.fits")
    np.save(tmp_path / "a.npy", values)
    tifffile.imwrite(tmp_path / "a.tif", values, compression="zlib")
    xwave.save(image(values).assign_coords(x=np.arange(90), y=np.arange(70)), tmp_path / "b.tif")
    image(values).to_netcdf(tmp_path / "a.nc")
    for path in tmp_path.iterdir():
        fsspec.filesystem("memory").pipe_file(f"/urls/{path.name}", path.read_bytes())
        assert_array_equal(
            xwave.open_dataarray(f"memory://urls/{path.name}", chunks=32)
            .squeeze()
            .compute(scheduler="sync"),
            values,
        )


@pytest.mark.parametrize("name", ["a.fits", "b.fits", "a.npy", "a.tif", "a.nc", "b.nc"])
@pytest.mark.parametrize("kept", [0, 0.01, 0.6])
def test_truncated_files_are_named(tmp_path, rng, name, kept):
    values, path = rng.integers(0, 9999, (200, 200)).astype("i2"), tmp_path / name
    {
        "a.fits": lambda: fits.writeto(path, values),
        "b.fits": lambda: fits.CompImageHDU(values).writeto(path),
        "a.npy": lambda: np.save(path, values),
        "a.tif": lambda: tifffile.imwrite(path, values),
        "a.nc": lambda: image(values).to_netcdf(path),
        "b.nc": lambda: image(values).to_netcdf(path, format="NETCDF3_CLASSIC"),
    }[name]()
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(
        (OSError, ValueError), match=f"cannot open .*{name}: .*(truncated|empty|damaged|corrupt)"
    ):
        xwave.open_dataarray(path)


def test_no_image(tmp_path):
    fits.PrimaryHDU().writeto(tmp_path / "a.fits")
    with pytest.raises(ValueError, match="no image HDU; its HDUs are 0 'PRIMARY'"):
        xwave.open_dataarray(tmp_path / "a.fits")
    with pytest.raises(FileNotFoundError, match="no such file"):
        xwave.open_dataarray(tmp_path / "b.fits")
    with pytest.raises(ValueError, match="no zarr store"):
        xwave.open_dataarray(tmp_path)


def test_a_missing_extra_is_named(tmp_path, monkeypatch, values):
    fits.writeto(tmp_path / "a.fits", values)
    monkeypatch.setitem(__import__("sys").modules, "astropy.io.fits", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[fits\]"'):
        xwave.open_dataarray(tmp_path / "a.fits")

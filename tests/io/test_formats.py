"""What each format means and keeps. Files come from other libraries, and go back to them."""

import gzip
import os
import sys
import warnings
import zipfile

import h5py
import numpy as np
import pillow_heif
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, PngImagePlugin
from references import pixels, write_dng

from tvtorch import io
from tvtorch.io import _arrays, _formats

XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><dc:rights>Mine</dc:rights></x:xmpmeta>'
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def copy(source, target, **options):
    pictures = io.read_images(source)
    io.write_images(target, [p.pixels.astype(float) for p in pictures], like=pictures, **options)
    return target


def cut(path, share):
    with open(path, "r+b") as file:
        file.truncate(int(share * len(file.read())))


@pytest.mark.parametrize("share", [0.3, 0.6, 0.93])
@pytest.mark.parametrize("kind", ["shaped", "plain", "imagej", "ome", "zlib", "pages"])
def test_a_stack_that_is_cut_short_is_refused(kind, share):
    stack = pixels((10, 40, 50), np.uint16)
    options = {"plain": {"metadata": None}, "zlib": {"compression": "zlib"}, "shaped": {}}
    for part in stack if kind == "pages" else [stack]:
        chosen = {"append": True} if kind == "pages" else options.get(kind, {kind: True})
        tifffile.imwrite("in.tif", part, **chosen)
    assert_array_equal(io.read_image("in.tif").pixels, stack)
    cut("in.tif", share)
    with pytest.raises(ValueError, match="damaged"):
        io.read_image("in.tif")


def test_a_missing_companion_is_named():
    planes = "".join(
        f'<TiffData FirstC="{c}" IFD="0" PlaneCount="1"><UUID FileName="{name}.ome.tif">'
        f"urn:uuid:{name}</UUID></TiffData>"
        for c, name in enumerate("ab")
    )
    for i, name in enumerate("ab"):
        xml = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{name}"><Image ID="Image:0"><Pixels ID="Pixels:0" Type="uint8" '
            'DimensionOrder="XYCZT" SizeX="6" SizeY="5" SizeC="2" SizeZ="1" SizeT="1">'
            f"{planes}</Pixels></Image></OME>"
        )
        tifffile.imwrite(f"{name}.ome.tif", pixels((2, 5, 6))[i], description=xml, metadata=None)
    copy("a.ome.tif", "whole.tif")
    os.remove("b.ome.tif")
    assert_array_equal(tifffile.imread("whole.tif"), pixels((2, 5, 6)))
    with pytest.raises(ValueError, match=r"b\.ome\.tif.*missing"):
        io.read_image("a.ome.tif")


def exposure(path):
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])], name="STARS")
    units = [fits.PrimaryHDU(header=fits.Header({"EXPTIME": 30.0, "FILTER": "V"}))]
    for version, shape in ((1, (20, 30)), (2, (12, 14))):
        units += [
            fits.ImageHDU(pixels(shape, np.float32), name=n, ver=version) for n in ("SCI", "ERR")
        ]
    fits.HDUList([*units, table]).writeto(path)


@pytest.mark.parametrize("name", ["out.fits", "out.fits.gz", "out.fits.fz"])
def test_each_science_extension_is_an_image_and_the_rest_is_carried(name):
    exposure("in.fits")
    pictures = io.read_images("in.fits")
    io.write_images(name, [2 * picture.pixels for picture in pictures], like=pictures)
    with fits.open(name) as new, fits.open("in.fits") as old:
        assert (new[0].header["EXPTIME"], new[0].header["FILTER"]) == (30, "V")
        for key, factor in {("SCI", 1): 2, ("SCI", 2): 2, ("ERR", 1): 1, ("ERR", 2): 1}.items():
            assert_array_equal(new[key].data, factor * old[key].data)
        assert new["STARS"].data["flux"].tolist() == [1, 2]
    assert_array_equal(io.read_image(f"{name}:SCI,2").pixels, 2 * pictures[1].pixels)
    with pytest.warns(UserWarning, match="holds 2 images"):
        io.read_image(name)
    with pytest.raises(ValueError, match="cannot hold 2 images"):
        copy(name, "out.png", dtype=np.uint8)


@pytest.mark.parametrize("share", [0.4, 0.55, 0.7, 0.85])
def test_fits_that_is_cut_short_is_refused(share):
    exposure("in.fits")
    cut("in.fits", share)
    with pytest.raises(ValueError, match="damaged"):
        io.read_images("in.fits")


@pytest.mark.parametrize("shapes", [[(5, 6)] * 2, [(3, 5, 6)] * 2, [(3, 5, 6), (7, 8)]])
def test_ome_positions_stay_apart(shapes):
    with tifffile.TiffWriter("in.ome.tif") as writer:
        for i, shape in enumerate(shapes):
            metadata = {"axes": "ZYX"[-len(shape) :], "Name": f"Well {i}", "PhysicalSizeX": i + 1}
            writer.write(pixels(shape) // (i + 1), photometric="minisblack", metadata=metadata)
    copy("in.ome.tif", "each.tif", dtype=np.float32)
    if shapes[0] == shapes[1]:
        picture = io.read_image("in.ome.tif")
        io.write_image("stacked.tif", picture.pixels, like=picture)
    for name in ["each.tif", "stacked.tif"][: 1 + (shapes[0] == shapes[1])]:
        with tifffile.TiffFile(name) as tiff:
            for i, (series, shape) in enumerate(zip(tiff.series, shapes, strict=True)):
                assert (series.name, series.axes) == (f"Well {i}", "ZYX"[-len(shape) :])
                assert_array_equal(series.asarray(), pixels(shape) // (i + 1))
        assert [picture.spacing["X"] for picture in io.read_images(name)] == [1, 2]


@pytest.mark.parametrize("dtype", [bool, np.uint8])
def test_white_is_zero(dtype):
    stored = pixels((6, 8)) > 99 if dtype is bool else pixels((6, 8))
    tifffile.imwrite("in.tif", stored, photometric="miniswhite")
    for name in ("out.png", "out.tif"):
        assert_array_equal(
            *(Image.open(path).convert("L") for path in (copy("in.tif", name), "in.tif"))
        )


def test_lab_stays_lab_and_has_no_jump_at_grey():
    lab = np.dstack([np.full((5, 6), 99), *[np.arange(-15, 15).reshape(5, 6)] * 2]).astype(np.uint8)
    tifffile.imwrite("in.tif", lab, photometric="cielab")
    assert_array_equal(io.read_image("in.tif").pixels[..., 1].ravel(), np.arange(113, 143))
    with tifffile.TiffFile(copy("in.tif", "out.tif")) as tiff:
        assert tiff.pages[0].photometric == tifffile.PHOTOMETRIC.CIELAB
        assert_array_equal(tiff.asarray(), lab)
    with pytest.raises(ValueError, match="cannot hold Lab"):
        copy("in.tif", "out.png")


def test_ycbcr_becomes_rgb():
    image = Image.fromarray(pixels((6, 8, 3))).convert("YCbCr")
    image.save("in.tif")
    assert_allclose(io.read_image("in.tif").pixels.astype(int), image.convert("RGB"), atol=2)


@pytest.mark.parametrize(
    ("meaning", "bands"), [("rgb", 4), ("minisblack", 2), ("minisblack", 3), ("minisblack", 4)]
)
def test_a_band_is_neither_alpha_nor_colour(meaning, bands):
    extra = ["unspecified"] * (bands - (3 if meaning == "rgb" else 1))
    values = pixels((5, 6, bands))
    tifffile.imwrite(
        "in.tif", values, photometric=meaning, planarconfig="contig", extrasamples=extra
    )
    with tifffile.TiffFile(copy("in.tif", "out.tif")) as tiff:
        assert tiff.pages[0].photometric.name.lower() == meaning
        assert tiff.pages[0].extrasamples == (0,) * len(extra)
        assert_array_equal(tiff.asarray(), values)
    with pytest.raises(ValueError, match="bands"):
        copy("in.tif", "out.png")


def test_alpha_is_rescaled_and_divided_out():
    values = np.uint8([[[50, 25, 0, 51], [9, 9, 9, 255]]])
    tifffile.imwrite("in.tif", values, photometric="rgb", extrasamples=["assocalpha"])
    assert np.array(Image.open(copy("in.tif", "out.png")))[0, 0].tolist() == [250, 125, 0, 51]
    for dtype, white in ((np.uint16, 65535), (np.float32, 1)):
        alpha = tifffile.imread(copy("in.tif", f"{white}.tif", dtype=dtype))[0, :, 3]
        assert_allclose(alpha, [white / 5, white])


def test_imagej_has_a_unit_for_each_axis_and_a_colour_table():
    table = pixels((3, 256), np.uint16)
    metadata = {"axes": "ZYX", "unit": "um", "zunit": "nm", "spacing": 300, "xorigin": 7}
    tifffile.imwrite(
        "in.tif",
        pixels((5, 6, 7)),
        imagej=True,
        resolution=(10, 10),
        colormap=table,
        metadata=metadata,
    )
    for name in ("in.tif", copy("in.tif", "out.tif"), copy("in.tif", "f.tif", dtype=np.float32)):
        assert io.read_image(name).spacing == pytest.approx({"X": 0.1, "Y": 0.1, "Z": 0.3})
        with tifffile.TiffFile(name) as tiff:
            assert_array_equal(tiff.pages[0].colormap, table)
            assert tiff.imagej_metadata["xorigin"] == 7


def test_geotiff_tags_are_kept_or_named():
    tags = [
        (33550, "d", 3, (30.0, 30.0, 0.0)),
        (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0)),
        (34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, 32633)),
        (34737, "s", 0, "UTM 33N|"),
    ]
    tifffile.imwrite("in.tif", pixels((5, 6)), extratags=tags, byteorder=">")
    with tifffile.TiffFile(copy("in.tif", "out.tif")) as tiff:
        assert [tiff.pages[0].tags[tag[0]].value for tag in tags] == [tag[3] for tag in tags]
    with pytest.warns(UserWarning, match="without the tag ModelPixelScaleTag"):
        copy("in.tif", "out.png")


@pytest.mark.parametrize("source", ["in.tif", "in.jpg", "in.png", "in.webp"])
@pytest.mark.parametrize("target", ["out.tif", "out.jfif", "out.png", "out.webp", "out.heic"])
def test_copyright_and_xmp_go_from_any_format_to_any(source, target):
    exif, text = Image.Exif(), PngImagePlugin.PngInfo()
    exif[33432] = notice = "© Someone".encode()
    text.add_itxt("XML:com.adobe.xmp", XMP.decode())
    if source == "in.tif":
        tags = [(33432, "s", 0, notice), (700, "B", len(XMP), XMP)]
        tifffile.imwrite(source, pixels((16, 16, 3)), extratags=tags)
    else:
        Image.fromarray(pixels((16, 16, 3))).save(source, exif=exif, xmp=XMP, pnginfo=text)
    with open(copy(source, target), "rb") as file:
        content = file.read()
    assert notice in content
    assert XMP in content


def test_a_long_text_is_no_damage_and_is_kept():
    text, long = PngImagePlugin.PngInfo(), XMP.decode() + " " * 3_000_000
    text.add_itxt("XML:com.adobe.xmp", long, zip=True)
    text.add_text("Disclaimer", "None")
    Image.fromarray(pixels((5, 6))).save("in.png", pnginfo=text)
    extra = io.read_image(copy("in.png", "out.png")).extra
    assert (extra["xmp"].decode(), extra["text"]) == (long, {"Disclaimer": "None"})
    with pytest.warns(UserWarning, match="without XMP, the text Disclaimer"):
        copy("in.png", "out.jpg")


@pytest.mark.parametrize(
    ("values", "dtype", "message"),
    [
        ([70_000.0, 5, -3], np.uint16, "2 of 3 values do not fit uint16"),
        (np.uint16([256, 255]), np.uint8, "1 of 2 values do not fit uint8"),
        ([0.1, 0.9], np.uint8, "hardly any levels"),
    ],
)
def test_spoilt_values_are_told(values, dtype, message):
    with pytest.warns(UserWarning, match=message):
        io.write_image("out.tif", np.array([values]), dtype=dtype)


@pytest.mark.parametrize("axis", [0, -1])
def test_colour_from_npy_becomes_a_png(axis):
    np.save("in.npy", np.moveaxis(pixels((5, 6, 3)), -1, axis))
    assert_array_equal(Image.open(copy("in.npy", "out.png")), pixels((5, 6, 3)))


def test_npz_and_matlab_carry_their_other_variables():
    variables = {
        "seen": pixels((8, 9, 5), np.float64),
        "psf": pixels((5, 5), np.float64),
        "gain": 2,
    }
    np.savez("in.npz", **variables)
    scipy.io.savemat("in.mat", variables)
    assert_array_equal(io.read_image("in.mat").pixels[4], variables["seen"][..., 4])
    for suffix, load in (("npz", np.load), ("mat", scipy.io.loadmat)):
        picture = io.read_image(f"in.{suffix}")
        io.write_image(f"out.{suffix}", 3 * picture.pixels, like=picture)
        for name, value in variables.items():
            assert_array_equal(load(f"out.{suffix}")[name], value * (3 if name == "seen" else 1))
        assert_allclose(io.read_kernel(f"in.{suffix}"), variables["psf"], 1e-6)
        with pytest.warns(UserWarning, match="the variable psf, the variable gain"):
            copy(f"in.{suffix}", f"{suffix}.npy")
    with zipfile.ZipFile("other.zip", "w") as archive:
        archive.writestr("notes.txt", "")
    with pytest.raises(ValueError, match="Unpack it"):
        io.read_image("other.zip")


def test_matlab_7_3_has_its_axes_reversed():
    with h5py.File("in.mat", "w", userblock_size=512) as file:
        file["image"] = pixels((6, 7, 3)).T
    with open("in.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    picture = io.read_image("in.mat")
    assert picture.axes == "YXS"
    assert_array_equal(picture.pixels, pixels((6, 7, 3)))


def test_heic_is_upright_and_a_cameras():
    ramp = np.dstack([np.add.outer(np.arange(32), 3 * np.arange(64))] * 3).astype(np.uint8)
    exif = Image.Exif()
    exif[274] = 6
    pillow_heif.from_bytes("RGB", (64, 32), ramp.tobytes()).save(
        "in.heic", quality=95, exif=exif.tobytes()
    )
    picture = io.read_image("in.heic")
    assert picture.extra["camera"]
    assert_allclose(picture.pixels.astype(int), np.rot90(ramp, -1), atol=4)


def test_raw_is_linear_light_and_is_developed_for_display():
    light = np.tile(np.linspace(0.05, 0.8, 64), (48, 1))
    write_dng("in.dng", light)
    picture = io.read_image("in.dng")
    assert picture.extra["linear"]
    assert_allclose(picture.pixels[8:-8, 8:-8, 1] / 65535, light[8:-8, 8:-8], atol=0.01)
    with pytest.warns(UserWarning, match="EXIF"):
        shown = np.array(Image.open(copy("in.dng", "out.jpg")))[24, 8:-8, 1] / 255
    assert_allclose(shown, 1.055 * light[24, 8:-8] ** (1 / 2.4) - 0.055, atol=0.02)


@pytest.mark.parametrize(
    ("module", "name", "start"),
    [("rawpy", "a.nef", b"II*\0"), ("pillow_heif", "a.heic", b"\0\0\0\0ftypheic")],
)
def test_a_missing_extra_is_named(monkeypatch, tmp_path, module, name, start):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / name).write_bytes(start)
    with pytest.raises(ValueError, match=f"pip install {module.replace('_', '-')}"):
        io.read_image(name)


@pytest.mark.parametrize(
    ("error", "kind", "message"),
    [
        (MemoryError(), MemoryError, "not enough memory"),
        (OSError(5, "Input/output error"), ValueError, "Check its disk"),
        (NotImplementedError("subsampling"), ValueError, "form that cannot be read"),
    ],
)
def test_a_sound_file_is_not_called_damaged(monkeypatch, error, kind, message):
    def fail(*_, **__):
        raise error

    np.save("in.npy", pixels((4, 5)))
    monkeypatch.setattr(_arrays.np, "load", fail)
    with pytest.raises(kind, match=message):
        io.read_image("in.npy")


def test_other_gzipped_files_are_not_fits(tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"1 2 3"))
    with pytest.raises(ValueError, match="is not a PNG"):
        io.read_image("a.gz")


LOSSY = ("JPEG", "HEIC")


@pytest.mark.parametrize("target", _formats._FORMATS, ids=lambda known: known.suffixes[0])
@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(data=st.data())
def test_whatever_is_written_comes_back_or_is_named(tmp_path_factory, target, data):
    def draw(*choices):
        return data.draw(st.sampled_from(choices))

    stacks = () if target.types else ("ZYX", "CYX", "TZCYX", "ZYXS")
    axes, dtype = (
        draw("YX", "YXS", *stacks),
        draw(*target.types or ("uint8", "uint16", "int16", "int32", "float32", "float64")),
    )
    shape = [3 if axis == "S" else draw(16, 21) if axis in "YX" else draw(2, 5) for axis in axes]
    white = np.iinfo(dtype).max if "int" in dtype else 1
    smooth = (np.indices(shape).sum(0) / 80 * white).astype(dtype)
    values = smooth if target.name in LOSSY else pixels(shape, dtype)
    with_alpha = target.name in ("PNG", "WebP", "TIFF") and axes == "YXS" and draw(False, True)
    picture = io.Picture(
        values,
        axes,
        pixels((*shape[:-1], 1), dtype) if with_alpha else None,
        draw(None, b"a profile" * 20),
        draw({}, {axis: {"Z": 0.5, "Y": 0.25, "X": 0.125}[axis] for axis in axes if axis in "ZYX"}),
        "mm",
        draw({}, {"xmp": XMP}),
    )
    path = tmp_path_factory.mktemp("formats") / f"out{target.suffixes[0]}"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        io.write_image(path, values, like=picture)
    back, said = io.read_image(path), " ".join(str(warning.message) for warning in caught)

    got = np.moveaxis(back.pixels, -3, -1) if target.name == "FITS" and "S" in axes else back.pixels
    order = [axes.replace("S", "C").index(a) for a in back.axes] if target.write is None else None
    got = got if order is None else got.transpose(np.argsort(order))
    assert got.dtype == values.dtype
    got = got[..., 0] if target.name == "WebP" and axes == "YX" else got
    assert_allclose(
        got.astype(float), values, atol=0.03 * white if target.name in LOSSY else 0, rtol=0
    )
    assert back.axes == axes or "tags" not in target.holds
    assert_array_equal(back.alpha, picture.alpha)
    assert (back.icc_profile == picture.icc_profile) != ("profile" in said)
    assert (back.extra.get("xmp") == picture.extra.get("xmp")) != ("XMP" in said)
    for axis, length in picture.spacing.items():
        if "pixel size" not in said and (axis != "Z" or "depth" not in said):
            millimetres = {"inch": 25.4, "cm": 10, "µm": 1e-3, "um": 1e-3, "micrometer": 1e-3}[
                back.unit
            ]
            assert back.spacing[axis] * millimetres == pytest.approx(length, rel=0.01)

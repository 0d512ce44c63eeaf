import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from numpy.testing import assert_array_equal
from PIL import Image, ImageCms, ImageOps
from references import pixels

from tvtorch import io

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def copied(source, name):
    picture = io.read_image(source)
    io.write_image(source.with_name(name), picture.pixels.astype(np.float32), like=picture)
    return source.with_name(name)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("samples", [(), (2,), (3,), (4,)])
@pytest.mark.parametrize("name", ["größe 图.PNG", "copy.tif"])
def test_depth_and_alpha_survive(tmp_path, dtype, samples, name):
    original = pixels((5, 7, *samples), dtype)
    (tmp_path / "in.png").write_bytes(imagecodecs.png_encode(original))
    assert (io.read_image(tmp_path / "in.png").alpha is not None) == (samples in [(2,), (4,)])
    copy = copied(copied(tmp_path / "in.png", name), "back.png")
    assert_array_equal(imagecodecs.png_decode(copy.read_bytes()), original, strict=True)


@pytest.mark.parametrize("source", ["in.png", "in.jpg", "in.tif"])
@pytest.mark.parametrize("target", ["out.png", "out.JPEG", "out.tiff"])
def test_profile_and_pixel_size_survive(tmp_path, source, target):
    Image.fromarray(pixels((8, 9, 3))).save(tmp_path / source, icc_profile=PROFILE, dpi=(300, 150))
    with Image.open(copied(tmp_path / source, target)) as image:
        assert image.info["icc_profile"] == PROFILE
        assert tuple(map(float, image.info["dpi"])) == pytest.approx((300, 150), rel=1e-3)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["in.jpg", "in.png"])
def test_exif_rotation_is_applied_once(tmp_path, orientation, name):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(pixels((8, 12, 3))).save(tmp_path / name, exif=exif)
    for path in (tmp_path / name, copied(tmp_path / name, "out.png")):
        with Image.open(path) as image:
            assert_array_equal(
                io.read_image(tmp_path / name).pixels, ImageOps.exif_transpose(image)
            )


@pytest.mark.parametrize("name", ["in.png", "in.tif"])
def test_palettes_are_looked_up(tmp_path, name):
    image = Image.fromarray(pixels((6, 7, 3))).quantize(9)
    image.save(tmp_path / name)
    assert_array_equal(io.read_image(tmp_path / name).pixels, image.convert("RGB"))


def test_an_imagej_hyperstack(tmp_path):
    stack, metadata = (
        pixels((2, 3, 4, 5, 6), np.uint16),
        {"axes": "TZCYX", "spacing": 0.5, "unit": "um"},
    )
    tifffile.imwrite(
        tmp_path / "in.tif", stack, imagej=True, resolution=(10, 10), metadata=metadata
    )
    assert io.read_image(tmp_path / "in.tif").spacing == {"X": 0.1, "Y": 0.1, "Z": 0.5}
    with tifffile.TiffFile(copied(tmp_path / "in.tif", "out.tif")) as tiff:
        assert_array_equal(tiff.asarray(), stack, strict=True)
        assert (tiff.series[0].axes, tiff.pages[0].resolution) == ("TZCYX", (10, 10))
        assert (tiff.imagej_metadata["spacing"], tiff.imagej_metadata["unit"]) == (0.5, "um")


def test_an_ome_stack(tmp_path):
    stack = pixels((2, 3, 5, 6), np.float32)
    sizes = {
        "PhysicalSizeX": 0.1,
        "PhysicalSizeY": 0.1,
        "PhysicalSizeZ": 300,
        "PhysicalSizeZUnit": "nm",
    }
    metadata = {"axes": "CZYX", "Channel": {"Name": ["DAPI", "GFP"]}} | sizes
    tifffile.imwrite(tmp_path / "in.ome.tif", stack, photometric="minisblack", metadata=metadata)
    copy = copied(tmp_path / "in.ome.tif", "out.tif")
    assert io.read_image(copy).spacing == pytest.approx({"X": 0.1, "Y": 0.1, "Z": 0.3})
    with tifffile.TiffFile(copy) as tiff:
        assert_array_equal(tiff.asarray(), stack, strict=True)
        assert tiff.series[0].axes == "CZYX"
        assert "GFP" in tiff.ome_metadata


def test_plain_tiffs_by_page_by_plane_and_compressed(tmp_path):
    stack = pixels((3, 5, 6), np.uint16)
    for page in stack:
        tifffile.imwrite(
            tmp_path / "pages.tif", page, append=True, compression="lzw", byteorder=">"
        )
    assert_array_equal(tifffile.imread(copied(tmp_path / "pages.tif", "out.tif")), stack)
    tifffile.imwrite(tmp_path / "planes.tif", stack, photometric="rgb", planarconfig="separate")
    assert_array_equal(io.read_image(tmp_path / "planes.tif").pixels, stack.transpose(1, 2, 0))


@pytest.mark.parametrize("dtype", [np.uint16, np.int16, np.float32])
def test_fits_and_npy(tmp_path, dtype):
    cube = pixels((2, 5, 6), dtype)
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(cube, fits.Header({"CDELT1": 0.2}))]).writeto(
        tmp_path / "in.fits"
    )
    data, header = fits.getdata(copied(tmp_path / "in.fits", "out.FITS"), header=True, memmap=False)
    assert_array_equal(data, cube)
    assert header["CDELT1"] == 0.2
    assert_array_equal(
        np.load(copied(copied(tmp_path / "in.fits", "a.npy"), "b.npy")), cube, strict=True
    )


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.uint32, np.int64])
def test_integers_are_rounded_and_clipped(tmp_path, dtype):
    io.write_image(tmp_path / "out.npy", np.float32([[-1e30, 1.4, 1.6, 1e30]]), dtype=dtype)
    limits = np.iinfo(dtype)
    assert np.load(tmp_path / "out.npy")[0].tolist() == pytest.approx(
        [limits.min, 1, 2, limits.max]
    )


def test_a_huge_header_is_refused_before_decoding(tmp_path):
    content = bytearray(imagecodecs.png_encode(pixels((4, 4))))
    content[16:24] = struct.pack(">II", 100_000, 100_000)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    (tmp_path / "huge.png").write_bytes(content)
    with open(tmp_path / "huge.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": (10**6,) * 2}
        )
    for name in ("huge.png", "huge.npy"):
        with pytest.raises(ValueError, match="over the limit"):
            io.read_image(tmp_path / name)


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "npy", "fits"])
@pytest.mark.filterwarnings("ignore:File may have been truncated")
def test_the_limit_is_adjustable_and_damage_is_named(tmp_path, suffix):
    path = tmp_path / f"in.{suffix}"
    io.write_image(path, pixels((100, 100)))
    assert io.read_image(path, max_pixels=10_000).pixels.shape == (100, 100)
    with pytest.raises(ValueError, match="raise max_pixels"):
        io.read_image(path, max_pixels=9_999)
    path.write_bytes(path.read_bytes()[:4000])
    with pytest.raises(ValueError, match="damaged"):
        io.read_image(path)


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(ValueError, match="real numbers"):
        io.read_image(tmp_path / "objects.npy")


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("out.png", pixels((4, 5), np.float32), "cannot hold float32"),
        ("out.png", pixels((2, 4, 5)), "Write a TIFF"),
        ("out.jpg", pixels((4, 5, 4)), "alpha"),
        ("out.xyz", pixels((4, 5)), "no known format"),
        ("missing/out.png", pixels((4, 5)), "does not exist"),
    ],
)
def test_a_refused_write_leaves_nothing(tmp_path, name, values, message):
    with pytest.raises(ValueError, match=message):
        io.write_image(tmp_path / name, values)
    assert not list(tmp_path.iterdir())


def test_nothing_is_overwritten_unasked_or_by_a_failed_write(tmp_path):
    io.write_image(tmp_path / "out.png", pixels((4, 5)))
    with pytest.raises(ValueError, match="exists"):
        io.write_image(tmp_path / "out.png", pixels((6, 6)))
    with pytest.raises(ValueError, match="cannot hold"):
        io.write_image(tmp_path / "out.png", pixels((6, 6), float), overwrite=True)
    assert_array_equal(io.read_image(tmp_path / "out.png").pixels, pixels((4, 5)))

"""What each format's specification says, where a reader could take it for something else."""

from pathlib import Path

import numpy as np
import pillow_heif
import pytest
import tifffile
import zarr
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales
from PIL import ExifTags, Image
from references import pixels
from stores import image_group, put_array

from tvtorch import io

OME = (
    '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"><Instrument ID="Instrument:0">'
    '<Objective ID="Objective:0" LensNA="1.2" Immersion="Oil"/></Instrument>{}</OME>'
)
IMAGE = (
    '<Image ID="Image:{0}" Name="well {0}"><ObjectiveSettings ID="Objective:0" RefractiveIndex='
    '"1.406"/><Pixels ID="Pixels:0" Type="uint8" DimensionOrder="XYZCT" SizeX="9" SizeY="8" '
    'SizeZ="1" SizeC="1" SizeT="1"><Channel ID="Channel:0"/><TiffData/></Pixels></Image>'
)


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rewritten(source, target):
    picture = io.read_image(source)
    io.write_image(target, picture.pixels, like=picture)
    return io.read_image(target)


def test_omes_refractive_index_is_the_immersions():
    xml = OME.format(IMAGE.format(0))
    tifffile.imwrite("a.ome.tif", pixels((8, 9)), description=xml, metadata=None)
    assert io.read_image("a.ome.tif").extra["optics"] == [{"aperture": 1.2, "immersion": 1.406}]


@pytest.mark.parametrize(
    "cards",
    [
        {"CDELT1": -1e-4, "CDELT2": 1e-4, "PC1_2": 0.3, "PC2_1": -0.2},
        {"CDELT1": 1e-4, "CDELT2": 3e-4, "PC1_1": 0.6, "PC1_2": -0.8, "PC2_1": 0.8, "PC2_2": 0.6},
        {"CDELT1": -1e-4, "CDELT2": 3e-4, "CROTA2": 30.0},
        {"CD1_1": 1e-4, "CD1_2": 2e-4, "CD2_2": 3e-4},
    ],
)
def test_fits_pixel_scales_are_astropys(cards):
    header = fits.Header(cards | {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"})
    fits.writeto("a.fits", pixels((8, 9), np.float32), header)
    expected = 3600 * proj_plane_pixel_scales(WCS(header))
    assert io.read_image("a.fits").spacing == pytest.approx(dict(zip("XY", expected, strict=True)))


@pytest.mark.parametrize(
    ("axes", "letters"),
    [
        ([("time", "time"), ("y", "space"), ("x", "space")], "TYX"),
        ([("stain", "channel"), ("row", "space"), ("column", "space")], "CYX"),
        ([("z", "time"), ("y", "space"), ("x", "space")], "TYX"),
        ([("t", "space"), ("u", "space"), ("v", "space")], "ZYX"),
    ],
)
def test_zarr_axes_go_by_their_type(axes, letters):
    axes = [{"name": name, "type": kind} for name, kind in axes]
    image_group(zarr.create_group("a.zarr"), pixels((3, 8, 9)), axes)
    assert io.read_image("a.zarr").axes == rewritten("a.zarr", "b.zarr").axes == letters


def test_a_zarr_scale_may_be_given_by_a_path():
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    step = {"type": "scale", "path": "scale"}
    group = image_group(zarr.create_group("a.zarr"), pixels((8, 9)), axes, transformation=step)
    with pytest.warns(UserWarning, match="pixel size is unknown"):
        assert io.read_image("a.zarr").spacing == {}
    put_array(group, "scale", np.array([0.25, 0.5]))
    assert rewritten("a.zarr", "b.zarr").spacing == {"Y": 0.25, "X": 0.5}


def test_a_zarr_image_keeps_its_own_ome_xml():
    root = zarr.create_group("a.zarr")
    for name in "01":
        image_group(root.create_group(name), pixels((8, 9)))
    root.create_group("OME")
    Path("a.zarr/OME/METADATA.ome.xml").write_text(OME.format(IMAGE.format(0) + IMAGE.format(1)))
    assert rewritten("a.zarr/1", "b.zarr").extra["optics"][0]["aperture"] == 1.2
    xml = Path("b.zarr/OME/METADATA.ome.xml").read_text()
    assert "well 1" in xml
    assert "well 0" not in xml
    with pytest.warns(UserWarning, match="OME's metadata"):
        rewritten("a.zarr/1", "b.npy")


def test_imagejs_unit_may_be_latin_1():
    options = {"imagej": True, "resolution": (4, 4), "metadata": {"unit": "@m"}}
    tifffile.imwrite("a.tif", pixels((8, 9)), **options)
    Path("a.tif").write_bytes(Path("a.tif").read_bytes().replace(b"unit=@m", b"unit=\xb5m"))
    picture = rewritten("a.tif", "b.tif")
    assert (picture.unit, picture.spacing["X"]) == ("µm", 0.25)
    assert b"unit=\\u00B5m" in Path("b.tif").read_bytes()


def test_a_palette_keeps_its_alpha_and_its_levels():
    indices, alpha = pixels((8, 9)), pixels((9, 8)).T.copy()
    image = Image.fromarray(indices).convert("P").convert("PA")
    image.putalpha(Image.fromarray(alpha))
    image.save("alpha.tif")
    picture = rewritten("alpha.tif", "alpha.png")
    assert np.array_equal(np.dstack([picture.pixels, picture.alpha]), image.convert("RGBA"))
    colors = pixels((3, 256), np.uint16)
    tifffile.imwrite("deep.tif", indices, photometric="palette", colormap=colors)
    assert np.array_equal(rewritten("deep.tif", "deep.png").pixels, colors.T[indices])


def test_heics_colour_tags_are_kept_or_named():
    tags = {"color_primaries": 9, "transfer_characteristics": 16, "matrix_coefficients": 9}
    image = pillow_heif.from_bytes("RGB", (64, 64), pixels((64, 64, 3)).tobytes())
    image.save("a.heic", save_nclx_profile=True, full_range_flag=1, **tags)
    assert rewritten("a.heic", "b.png").extra["cicp"][:2] == bytes([9, 16])
    for source in ("a.heic", "b.png"):
        rewritten(source, f"{source}.heic")
        found = pillow_heif.open_heif(f"{source}.heic").info["nclx_profile"]
        assert (found["color_primaries"], found["transfer_characteristics"]) == (9, 16)
        with pytest.warns(UserWarning, match="colour space and tone curve"):
            rewritten(source, f"{source}.jpg")


def test_exifs_sizes_turn_with_the_picture():
    exif = Image.Exif()
    exif.update({274: 6, 256: 24, 257: 16, ExifTags.IFD.Exif: {40962: 24, 40963: 16}})
    xmp = b'<x exif:PixelXDimension="24"><tiff:ImageLength>16</tiff:ImageLength></x>'
    Image.fromarray(pixels((16, 24))).save("a.jpg", exif=exif, xmp=xmp)
    rewritten("a.jpg", "b.jpg")
    with Image.open("b.jpg") as image:
        exif = image.getexif()
        assert image.size == (exif[256], exif[257]) == (16, 24)
        assert exif.get_ifd(ExifTags.IFD.Exif) == {40962: 16, 40963: 24}
        assert image.info["xmp"] == xmp.replace(b'"24"', b'"16"').replace(b">16<", b">24<")

"""A command replaces only what it writes again, and says what it did."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from command import load, run
from PIL import Image
from references import camera, close
from stores import image_group, put_array

import tvtorch
from tvtorch import io

DEBLUR = "--kernel disk:1 --iterations 2"


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def plate():
    root = zarr.create_group("a.zarr")
    for name in "01":
        image_group(root.create_group(name), camera(16).numpy())
    return "a.zarr/0"


def with_levels():
    image_group(zarr.create_group("a.zarr"), camera(16).numpy(), levels=2)
    return "a.zarr"


def with_labels():
    group = image_group(zarr.create_group("a.zarr"), camera(16).numpy())
    image_group(group.create_group("labels").create_group("cells"), np.ones((16, 16), "u1"))
    return "a.zarr"


def with_notes():
    image_group(zarr.create_group("a.zarr"), camera(16).numpy())
    Path("a.zarr/0/notes.txt").write_text("Dish 4")
    return "in.png"


@pytest.mark.parametrize("flags", ["", "--boundary periodic"], ids=["in chunks", "whole"])
@pytest.mark.parametrize("make", [plate, with_levels, with_labels, with_notes])
def test_a_store_that_holds_more_is_not_replaced(make, flags, capsys):
    source = make()
    before = contents(".")
    assert run(f"deblur {source} {DEBLUR} {flags} -o a.zarr --overwrite") == 1
    assert "which replacing it would delete" in capsys.readouterr().err
    with pytest.raises(ValueError, match="would delete"):
        io.write_image("a.zarr", camera(16), overwrite=True)
    assert contents(".") == before


def test_a_store_of_one_image_is_replaced_in_place():
    plate()
    other = contents("a.zarr/1")
    assert run(f"deblur a.zarr/0 {DEBLUR} -o b.zarr") == 0
    once = load("b.zarr")
    assert run(f"deblur b.zarr {DEBLUR} -o b.zarr --overwrite") == 0
    close(load("b.zarr"), tvtorch.deconvolve(once, tvtorch.kernels.disk(1), iterations=2), 1e-4)
    assert contents("a.zarr/1") == other


def test_a_file_is_not_replaced_by_a_part_of_itself(capsys):
    with tifffile.TiffWriter("two.tif") as writer:
        for side in (16, 20):
            writer.write(camera(side).numpy())
    before = Path("two.tif").read_bytes()
    assert run(f"deblur two.tif:1 {DEBLUR} -o two.tif --overwrite") == 1
    assert "would lose its other images" in capsys.readouterr().err
    assert Path("two.tif").read_bytes() == before
    assert run(f"deblur two.tif {DEBLUR} -o two.tif --overwrite") == 0


def test_skip_existing_keeps_a_kernel_file(capsys):
    io.write_image("small.png", 255 * camera(24), dtype=np.uint8)
    before = Path("k.txt").read_bytes()
    assert run("deblur small.png -o out.png --save-kernel k.txt --skip-existing") == 0
    assert Path("k.txt").read_bytes() == before
    assert Path("out.png").exists()
    assert "k.txt exists" in capsys.readouterr().err


def test_the_demo_replaces_no_other_picture(capsys):
    before = Path("in.png").read_bytes()
    assert run("demo -o in.png") == 1
    assert run("demo -o in.png --skip-existing") == 0
    assert Path("in.png").read_bytes() == before


@pytest.mark.parametrize("output", ["out.png", "out.zarr", "new/deep/"])
def test_a_read_only_folder_is_found_before_the_solve(output, capsys, monkeypatch):
    def refuse(**_):
        raise OSError(30, "Read-only file system")

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    monkeypatch.setattr(tvtorch, "deconvolve", None)
    assert run(f"deblur in.png {DEBLUR} -o {output}") == 1
    assert "Cannot write in the folder" in capsys.readouterr().err


def test_fits_extensions_are_restored_or_carried_by_their_names(capsys):
    values = np.random.default_rng(0).random((24, 24), np.float32)
    images, others = ["CONTINUUM", "SIGNAL", "EXPOSURE_SUM"], ["MSK", "WGT", "INVVAR", "SCI_ERR2"]
    units = [fits.ImageHDU(values, name=name) for name in images + others]
    packed = fits.CompImageHDU(values, name="ERR", quantize_level=4, quantize_method=1)
    fits.HDUList([fits.PrimaryHDU(), *units, packed]).writeto("in.fits")
    assert run(f"deblur in.fits {DEBLUR} -o out.fits") == 0
    said = capsys.readouterr().err
    assert f"Restored {', '.join(images)}. Carried over unchanged: {', '.join(others)}, ERR" in said
    for name in [*images, *others, "ERR"]:
        same = np.array_equal(fits.getdata("in.fits", name), fits.getdata("out.fits", name))
        assert same == (name not in images)


def test_colours_of_a_plain_zarr_array_stay_apart(capsys):
    pixels = np.stack([camera(20).numpy(), np.zeros((20, 20)), np.ones((20, 20))], -1)
    put_array(zarr, "rgb.zarr", pixels)
    assert run(f"deblur rgb.zarr {DEBLUR} -o out.zarr") == 1
    assert "--channel-axis -1" in capsys.readouterr().err
    assert run(f"deblur rgb.zarr {DEBLUR} -o out.zarr --channel-axis -1") == 0
    close(zarr.open("out.zarr")[..., 1:], pixels[..., 1:], 1e-4)


def test_messages_name_the_cause_and_a_remedy_that_works(capsys):
    def said(line):
        assert run(line) == 1
        return capsys.readouterr().err

    Image.open("in.png").convert("CMYK").save("inks.jpg")
    assert "--kernel" in said("deblur inks.jpg -o out.jpg")
    assert run("deblur inks.jpg -o out.jpg --kernel disk:1") == 0
    line = "deblur in.png -o out.png --kernel"
    assert "aperture has the value 0" in said(f"{line} microscope:aperture=0,wavelength=0.5")
    assert "over the limit" in said(f"{line} moffat:500,1.01")
    del image_group(zarr.create_group("empty.zarr"), camera(16).numpy())["0"]
    for output in ("out.zarr", "out.tif"):
        assert "lacks its finest level" in said(f"denoise empty.zarr -o {output}")
    io.write_image("rgba.zarr", np.zeros((40, 50, 4), np.uint8))
    assert "(4, 40, 50)" in said("denoise rgba.zarr -o out.png")

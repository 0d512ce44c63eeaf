"""The command on coarse sensors, mosaics and bursts."""

import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from astropy.wcs import WCS
from command import folder, load, run
from references import astronaut, camera, close, psnr, shake
from stores import image_group

from tvtorch import Mosaic, Stack, Subsample, deconvolve, io, kernels

SPOT = kernels.gaussian(1.0)
COARSE = "--kernel gaussian:1 --subsample 2"


@pytest.mark.parametrize(
    "scale", [{"CDELT1": -1e-3, "CDELT2": 2e-3}, {"CD1_2": 1e-3, "CD2_1": 2e-3}]
)
def test_world_coordinates_follow_a_coarse_sensor(scale):
    y = (Subsample(2) @ SPOT)(camera(48))
    cards = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "CRVAL1": 30.0, "CRPIX1": 7.0}
    cards |= {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-3, "B_1_1": 2e-3, "CRPIX2": 3.0}
    fits.writeto("in.fits", y.numpy(), fits.Header(cards | scale))
    assert run(f"deblur in.fits {COARSE} -o out.fits") == 0
    close(load("out.fits"), deconvolve(y, Subsample(2) @ SPOT), 1e-4)
    before, after = (WCS(fits.getheader(name)) for name in ("in.fits", "out.fits"))
    places = np.array([[0.0, 0], [20, 5], [3, 17]])
    close(after.all_pix2world(2 * places, 0), before.all_pix2world(places, 0), 1e-9)


def test_pixel_sizes_follow_in_tiff_and_zarr():
    y = camera(16).numpy()
    tags = [(33550, "d", 3, (10, 10, 0)), (33922, "d", 6, (0, 0, 0, 500, 900, 0))]
    tifffile.imwrite("map.tif", y, extratags=tags)
    tifffile.imwrite("in.ome.tif", y, metadata={"PhysicalSizeX": 0.2, "PhysicalSizeY": 0.2})
    image_group(zarr.create_group("in.zarr"), y)
    for name, length in (("map.tif", None), ("in.ome.tif", 0.1), ("in.zarr", 0.5)):
        assert run(f"deblur {name} {COARSE} -o fine-{name}") == 0
        assert load(f"fine-{name}").shape == (32, 32)
        assert length is None or io.read_image(f"fine-{name}").spacing["X"] == pytest.approx(length)
    with tifffile.TiffFile("fine-map.tif") as file:
        scale, tie = (file.pages[0].tags[code].value for code in (33550, 33922))
    assert tie[3] + (0.5 - tie[0]) * scale[0] == 505  # The centre of the first pixel stays.


@pytest.mark.parametrize("method", ["tv", "net"])
def test_a_mosaic_gets_its_colours(method, capsys):
    sharp = astronaut(200)[:, 20:68, 70:118]
    y = (Mosaic("GRBG") @ SPOT)(sharp)[0].numpy()
    fits.writeto("in.fits", y, fits.Header({"BAYERPAT": "RGGB", "XBAYROFF": 1}))
    assert run(f"deblur in.fits --kernel gaussian:1 --mosaic --method {method} -o out.fits") == 0
    assert psnr(load("out.fits"), sharp) > 25
    assert "BAYERPAT" not in fits.getheader("out.fits")
    assert run(f"deblur in.png --mosaic RGGB --method {method} -o out.png") == 0
    assert load("out.png").shape == (58, 58, 3)
    assert run("deblur in.png --mosaic -o other.png") == 1
    assert "--mosaic RGGB" in capsys.readouterr().err


def test_files_are_fused_each_with_its_kernel(capsys):
    burst = [shake(7, seed) for seed in range(2)]
    frames = (255 * Stack(burst)(astronaut(40))).round()
    for i in range(2):
        io.write_image(f"{i}.png", frames[i].movedim(0, -1), dtype=np.uint8)
        np.savetxt(f"{i}.txt", burst[i])
    assert run("deblur 0.png 1.png --fuse 0.txt 1.txt -o out.tif --dtype float32") == 0
    close(load("out.tif").movedim(-1, 0), deconvolve(frames, Stack(burst)), 0.05)
    assert run("deblur 0.png 1.png --fuse 0.txt -o other.png") == 1
    assert run("deblur 0.png in.png --fuse 0.txt 1.txt -o other.png") == 1
    said = capsys.readouterr().err
    assert "1 kernels, for 2 files" in said
    assert "(58, 58)" in said


def test_filters_train_and_serve():
    folder("sharp", 3, side=40)
    options = "--steps 1 --batch 1 --crop 28"
    assert run(f"train sharp -o f.safetensors --method filters {options}") == 0
    assert run("deblur in.png --kernel k.txt --prior f.safetensors --iterations 3 -o a.png") == 0
    flags = "--prior filters --learn gamma prior --iterations 2 --kernel k.txt"
    assert run(f"train sharp -o layer.safetensors {flags} {options}") == 0
    assert run("deblur in.png --weights layer.safetensors -o b.png") == 0
    assert load("a.png").shape == load("b.png").shape == (58, 58)

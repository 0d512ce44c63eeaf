"""Which files take the way of `deblur`."""

import numpy as np
import pytest
import torch
from command import folder, load, run
from PIL import Image
from references import aligned_psnr, camera, close, psnr, shake, shoot, write_dng

import tvtorch
from tvtorch import io


@pytest.mark.parametrize(
    ("name", "flags", "solve"),
    [
        ("in.jpg", "", lambda y, k: tvtorch.deblur(y, k, method="tv")),
        ("in.jpg", "--method net", tvtorch.deblur),
        ("in.jpg", "--iterations 40", tvtorch.deconvolve),
        (
            "exif.png",
            "--saturation 200",
            lambda y, k: tvtorch.deblur(y, k, method="tv", saturation=200),
        ),
        ("in.png", "", tvtorch.deconvolve),
        ("in.png", "--saturation 200", lambda y, k: tvtorch.deconvolve(y, k, saturation=200)),
        (
            "in.png",
            "--encoding linear",
            lambda y, k: tvtorch.deblur(y, k, method="tv", encoding="linear"),
        ),
    ],
)
def test_each_file_takes_its_way(name, flags, solve):
    exif = Image.Exif()
    exif[272] = "A camera"
    Image.open("in.png").save("in.jpg")
    Image.open("in.png").save("exif.png", exif=exif)
    assert run(f"deblur {name} --kernel k.txt -o out.tif --dtype float32 {flags}") == 0
    close(load("out.tif"), solve(load(name).byte(), shake(7)), 1)


def test_no_kernel_is_needed_and_the_estimate_can_be_used_again():
    sharp, y = shoot(camera(200), shake(13))
    io.write_image("shaken.png", 255 * y, dtype=np.uint8)
    assert run("deblur shaken.png -o out.png --save-kernel found.csv --save-blur found.npy") == 0
    assert aligned_psnr(load("out.png") / 255, sharp) > psnr(y, sharp) + 2
    assert (
        run("deblur shaken.png -o again.png --kernel found.csv --encoding srgb --method net") == 0
    )
    assert run("deblur shaken.png -o same.png --blur found.npy") == 0
    close(load("same.png"), load("out.png"), 1)
    # A kernel that is given is trusted a little more.
    assert psnr(load("again.png") / 255, load("out.png") / 255) > 40


def test_a_raw_file_is_restored_as_light():
    light = 0.8 * camera(96)
    write_dng("in.dng", tvtorch.Convolution(shake(7), "reflect")(light))
    assert run("deblur in.dng --kernel k.txt -o sharp/") == 0
    before, after = (load(name)[..., 1] / 65535 for name in ("in.dng", "sharp/in.tif"))
    assert psnr(after, light) > psnr(before, light) + 2


def test_the_network_trains_on_a_cameras_pairs():
    folder("in", 2, 64)
    line = "train in -o net --method net --camera --width 4 --crop 40 --batch 1 --steps 1"
    assert run(line) == 0
    assert all(torch.isfinite(p).all() for p in io.read_layer("net").parameters())
    assert run(line.replace("--camera", "")) == 1

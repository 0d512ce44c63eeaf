"""The command on what instruments save."""

import os
import shutil
from pathlib import Path

import distributed
import numpy as np
import pytest
import tifffile
import torch
import zarr
from astropy.io import fits
from command import folder, killed_after, load, run
from references import camera, close, photograph, psnr, shake

import tvtorch
from tvtorch import io, kernels


def test_the_optics_come_from_an_ome_file(capsys):
    stack = torch.rand(2, 5, 12, 14)
    xml = (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
        '<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="1.1" Immersion="Water"/>'
        '</Instrument><Image ID="Image:0"><Pixels ID="Pixels:0" Type="float" DimensionOrder="XYZCT"'
        ' SizeX="14" SizeY="12" SizeZ="5" SizeC="2" SizeT="1" PhysicalSizeX="0.1" '
        'PhysicalSizeY="0.1" PhysicalSizeZ="0.3"><Channel ID="Channel:0" EmissionWavelength="460"/>'
        '<Channel ID="Channel:1" EmissionWavelength="610"/><TiffData/></Pixels></Image></OME>'
    )
    tifffile.imwrite("in.ome.tif", stack.numpy(), description=xml, metadata=None)
    flags = "--prior hessian --background 0.1 --iterations 3"
    assert run(f"deblur in.ome.tif --kernel microscope:depth=2,sample=1.38 -o out.tif {flags}") == 0
    assert "wavelength 0.61" in capsys.readouterr().err
    optics = {
        "spacing": (0.3, 0.1, 0.1),
        "aperture": 1.1,
        "immersion": 1.333,
        "sample": 1.38,
        "depth": 2,
    }
    psfs = torch.stack(
        [kernels.microscope((5, 13, 15), wavelength=w, **optics) for w in (0.46, 0.61)]
    )
    options = {"prior": "hessian", "background": 0.1, "iterations": 3, "spacing": (3, 1, 1)}
    close(load("out.tif"), tvtorch.deconvolve(stack, psfs, ndim=3, **options), 1e-4)
    assert io.read_image("out.tif").extra["optics"][1]["aperture"] == 1.1


def test_three_spacings_make_a_volume_of_plain_pages(capsys):
    stack, optics = torch.rand(6, 12, 14), {"aperture": 1.1, "wavelength": 0.5}
    tifffile.imwrite("pages.tif", stack.numpy(), metadata=None)
    line = "deblur pages.tif --kernel microscope:aperture=1.1,wavelength=0.5 --iterations 3"
    assert run(f"{line} --spacing 0.3 0.1 0.1 -o out.tif") == 0
    psf = kernels.microscope((7, 13, 15), spacing=(0.3, 0.1, 0.1), **optics)
    expected = tvtorch.deconvolve(stack, psf, ndim=3, iterations=3, spacing=(3, 1, 1))
    close(load("out.tif"), expected, 1e-4)
    assert run(f"{line} --spacing 0.3 0.1 0.1 --ndim 2 -o flat.tif") != 0
    assert "Give one for each of YX" in capsys.readouterr().err


@pytest.mark.parametrize("suffix", ["tif", "fits"])
def test_a_finer_psf_is_resampled(capsys, suffix):
    sharp, y = photograph(camera(64), kernels.gaussian(1.5), 0.003)
    for name, values, step in (("in", y, 0.2), ("psf", kernels.gaussian(2.95), 0.1)):
        if suffix == "tif":
            options = {"imagej": True, "resolution": (1 / step,) * 2, "metadata": {"unit": "um"}}
            tifffile.imwrite(f"{name}.tif", values.numpy(), **options)
        else:
            cards = (
                {"PIXSCALE": step}
                if name == "psf"
                else {"CD1_2": step / 3600, "CD2_1": -step / 3600}
            )
            fits.writeto(f"{name}.fits", values.numpy(), fits.Header(cards))
    assert run(f"deblur in.{suffix} --kernel psf.{suffix} -o out.{suffix}") == 0
    assert "Resampling the kernel from 0.1 × 0.1 to 0.2 × 0.2" in capsys.readouterr().err
    assert (
        psnr(load(f"out.{suffix}"), sharp)
        > psnr(tvtorch.deconvolve(y, kernels.gaussian(1.5)), sharp) - 0.3
    )


def test_the_size_at_which_a_kernel_prints_is_no_pixel_size(capsys):
    tifffile.imwrite("in.tif", camera(32).numpy(), resolution=(300, 300))
    tifffile.imwrite("psf.tif", shake(5).numpy(), resolution=(72, 72))
    assert run("deblur in.tif --kernel psf.tif -o out.tif") == 0
    assert not capsys.readouterr().err


def test_a_mosaic_keeps_its_colour(capsys):
    scene = camera(72) * torch.tensor([1.0, 0.5, 0.2])[:, None, None]
    filters = torch.tensor([[0, 1], [1, 2]]).repeat(33, 33)[None]
    sharp, y = (x.gather(0, filters)[0] for x in photograph(scene, shake(7), 0.002))
    fits.writeto("in.fits", y.numpy(), fits.Header({"BAYERPAT": "RGGB"}))
    assert run("deblur in.fits --kernel k.txt -o out.fits") == 0
    assert psnr(load("out.fits"), sharp) > psnr(y, sharp) + 1
    assert run("deblur in.fits --kernel k.txt -o net.fits --method net") == 1
    assert "colour mosaic" in capsys.readouterr().err


def test_no_data_stays_no_data():
    y = camera(32).numpy().copy()
    y[5:9, 5:9] = -9999
    tifffile.imwrite("map.tif", y, extratags=[(42113, "s", 0, "-9999")])
    assert run("deblur map.tif --kernel gaussian:0.5 -o out.tif") == 0
    close(load("out.tif"), y, 0.3)


def test_a_refusal_comes_before_the_solve_and_no_fault_ends_a_batch(capsys, monkeypatch):
    def solve(image, **_):
        solved.append(image.shape)
        raise [KeyError("odd"), RuntimeError("DefaultCPUAllocator: can't allocate memory")][
            len(solved) - 1
        ]

    solved = []
    monkeypatch.setattr(tvtorch, "denoise", solve)
    folder("in", 2)
    io.write_image("in/stack.tif", np.zeros((2, 8, 8), np.uint8))
    Path("in/notes.gif").touch()
    assert run("denoise in -o out --format png") == 1
    said = capsys.readouterr().err
    assert len(solved) == 2
    for words in ("Passing over notes.gif", "KeyError", "not enough memory", "PNG cannot hold"):
        assert words in said


def test_a_star_that_sharpens_past_its_type_is_told(capsys):
    star = 100 + 6e5 * kernels.gaussian(1.5, 31)
    io.write_image("star.tif", star, dtype=np.uint16)
    assert (
        run("deblur star.tif --kernel gaussian:1.5 --prior sparse --background 100 -o out.tif") == 0
    )
    assert "do not fit uint16" in capsys.readouterr().err


def store(name, version, shape=(2, 20, 60, 70)):
    axes = [{"name": "c", "type": "channel"}]
    axes += [{"name": axis, "type": "space", "unit": "micrometer"} for axis in "zyx"]
    level = {
        "path": "0",
        "coordinateTransformations": [{"type": "scale", "scale": [1, 0.3, 0.1, 0.1]}],
    }
    image = {"multiscales": [{"axes": axes, "datasets": [level]}]}
    attributes = image if version == 2 else {"ome": image | {"version": "0.5"}}
    values = torch.nn.functional.interpolate(torch.rand(1, 2, 4, 6, 7), shape[1:])[0].numpy()
    group = zarr.create_group(name, zarr_format=version, attributes=attributes)
    group.create_array("0", shape=shape, dtype=values.dtype, chunks=(1, 8, 32, 32))[...] = values
    return values


ZARR = "deblur in.zarr --kernel gaussian:1,0.7,0.7 --gamma 0.02 --iterations 20 --tile 24"


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_in_chunks_equals_the_whole(version):
    y = store("in.zarr", version)
    assert run(f"{ZARR} -o out.zarr") == 0
    source, result = zarr.open("in.zarr"), zarr.open("out.zarr")
    assert (result.attrs.asdict(), result.metadata.zarr_format) == (source.attrs.asdict(), version)
    psf = kernels.gaussian((1, 0.7, 0.7))
    close(
        result["0"][...],
        tvtorch.deconvolve(y, psf, ndim=3, gamma=0.02, iterations=20, spacing=(3, 1, 1)),
        0.02,
    )
    assert sorted(os.listdir()) == ["in.png", "in.zarr", "k.txt", "out.zarr"]
    assert run("denoise out.zarr -o out.tif --iterations 1") == 0
    assert io.read_image("out.tif").spacing == pytest.approx({"Z": 0.3, "Y": 0.1, "X": 0.1})


def test_zarr_resumes_after_a_kill_and_runs_on_a_cluster(capsys):
    store("in.zarr", 3)
    killed_after(f"{ZARR} -o killed.zarr", Path(".killed.zarr.partial/0.2.done").exists)
    assert not Path("killed.zarr").exists()
    shutil.copytree(".killed.zarr.partial", ".other.zarr.partial")
    assert run(f"{ZARR} -o killed.zarr") == 0
    assert "Resuming" in capsys.readouterr().err
    assert run(f"{ZARR} -o other.zarr --iterations 1") == 0
    assert "Resuming" not in capsys.readouterr().err
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "n_workers": 1,
        "threads_per_worker": 2,
    }
    with distributed.LocalCluster(
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address="127.0.0.1:0",
        **settings,
    ) as cluster:
        assert run(f"{ZARR} -o whole.zarr --scheduler {cluster.scheduler_address}") == 0
    close(load("killed.zarr"), load("whole.zarr"), 1e-5)

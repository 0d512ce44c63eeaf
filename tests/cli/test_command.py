import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from command import TORCHRUN, folder, killed_after, load, run
from references import camera, close, photograph, psnr, shake
from scipy import ndimage

import tvtorch
from tvtorch import io
from tvtorch._backends.cpu import calls


@pytest.mark.parametrize("flags", ["", "--method net", "--method kadmm --noise-std 4"])
def test_deblur_sharpens(sharp, flags):
    assert run(f"deblur in.png --kernel k.txt -o out.png {flags}") == 0
    assert psnr(load("out.png"), sharp) > psnr(load("in.png"), sharp) + (
        0.5 if "kadmm" in flags else 3
    )


def test_the_net_can_be_told_to_trust_the_kernel():
    turned = ndimage.rotate(shake(7), 10, reshape=False).clip(0)
    np.savetxt("k.txt", turned)
    net, y = tvtorch.DeconvNet.pretrained().requires_grad_(False), load("in.png")
    on, off = (net(y, torch.tensor(turned), correct_kernel=c) for c in (True, False))
    assert (on - off).abs().max() > 0.1
    for flags, expected in (("on.tif", on), ("off.tif --no-correct-kernel", off)):
        assert run(f"deblur in.png --kernel k.txt --method net --dtype float32 -o {flags}") == 0
        close(load(flags.split()[0]), expected, 0.02)


def test_linear_undoes_a_blur_of_light():
    encoded = camera(64).clamp(0.1, 0.9)
    sharp, blurred = photograph(((encoded + 0.055) / 1.055) ** 2.4, shake(7), 0.001)
    sharp, blurred = (255 * (1.055 * x ** (1 / 2.4) - 0.055) for x in (sharp, blurred))
    io.write_image("light.png", blurred, dtype=np.uint8)
    assert run("deblur light.png --kernel k.txt -o linear.png --linear") == 0
    assert run("deblur light.png --kernel k.txt -o plain.png") == 0
    assert psnr(load("linear.png"), sharp) > psnr(load("plain.png"), sharp) + 2


def test_flags_reach_the_solver():
    mask = np.random.default_rng(0).random((58, 58)) > 0.1
    io.write_image("mask.png", 255 * mask.astype(np.uint8))
    flags = "--gamma 0.01 --rho 0.002 --iterations 7 --relaxation 1.2 --tv anisotropic --tile 40"
    flags += " --boundary reflect --noise poisson --bounds 30 none --mask mask.png --saturated 200"
    assert run(f"deblur in.png --kernel k.txt -o out.tif --dtype float32 {flags}") == 0
    options = {"gamma": 0.01, "rho": 0.002, "iterations": 7, "relaxation": 1.2, "tv": "anisotropic"}
    options |= {"tile": 40, "boundary": "reflect", "noise": "poisson", "bounds": (30, None)}
    y = load("in.png")
    close(
        load("out.tif"),
        tvtorch.deconvolve(y, shake(7), weights=(y < 200) & torch.tensor(mask), **options),
        0.01,
    )


def test_variant_blurs():
    grid, y = np.random.default_rng(0).random((2, 2, 3, 3)), load("in.png")
    profile = tvtorch.KroneckerBlur.gaussian(
        (58, 58), profile="center", strength=2, boundary="reflect"
    )
    np.save("grid.npy", grid)
    np.save("factor.npy", profile.vertical)
    for flags, blur in {
        "--profile center --strength 2": profile,
        "--factors factor.npy factor.npy": profile,
        "--grid grid.npy": tvtorch.GridBlur(grid),
    }.items():
        assert (
            run(f"deblur in.png {flags} -o out.npy --dtype float32 --iterations 4 --overwrite") == 0
        )
        close(load("out.npy"), tvtorch.deconvolve(y, blur, iterations=4), 0.05)


def test_a_stack_is_a_volume_with_the_files_spacing():
    stack = torch.rand(5, 2, 12, 14)
    metadata = {"axes": "ZCYX", "spacing": 0.3, "unit": "um"}
    tifffile.imwrite(
        "stack.tif", stack.numpy(), imagej=True, resolution=(10, 10), metadata=metadata
    )
    assert run("deblur stack.tif --kernel gaussian:2,1,1 -o out.tif --iterations 3") == 0
    kernel = tvtorch.kernels.gaussian((2, 1, 1))
    expected = tvtorch.deconvolve(
        stack.transpose(0, 1), kernel, ndim=3, spacing=(3, 1, 1), iterations=3
    )
    close(load("out.tif"), expected.transpose(0, 1), 1e-5)


def test_denoise_colour_with_nan():
    y = torch.rand(12, 14, 3)
    y[3, 4] = torch.nan
    np.save("rgb.npy", y.numpy())
    assert run("denoise rgb.npy -o out.npy --channel-axis -1 --ignore-nan --tv color") == 0
    close(
        load("out.npy"), tvtorch.denoise(y, channel_axis=-1, weights=y.isfinite(), tv="color"), 1e-5
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("deblur none.png --kernel k.txt -o out.png", "No such file"),
        ("deblur k.txt --kernel k.txt -o out.png", "not a PNG"),
        ("deblur in.png -o out.png --gamma 1", "no blur"),
        ("deblur in.png --kernel k.txt -o out.png --save-kernel a.txt", "for an estimate"),
        ("deblur in.png --kernel k.txt -o out.png --encoding srgb --rho 1", "under --encoding"),
        ("deblur in.png --kernel k.txt -o out.png --scheduler nowhere", "from a Zarr store"),
        ("deblur in.png --kernel microscope -o out.png", "no pixel size"),
        ("deblur in.png --kernel microscope:lens=1 -o out.png", "unclear"),
        ("deblur in.png --kernel k.txt -o in.png", "--overwrite"),
        ("deblur in.png --kernel k.txt -o out.xyz", "no known format"),
        ("deblur in.png --kernel k.txt -o out.png --gamma -1", "negative"),
        ("deblur in.png --kernel k.txt -o out.png --tv huber", "invalid choice"),
        ("deblur in.png --kernel k.txt -o out.png --device nowhere", "--device cpu"),
        ("deblur in.png --kernel k.txt -o out.png --max-pixels 9", "--max-pixels"),
        ("deblur in.png --kernel k.txt -o out.png --method net --gamma 1", "does not apply"),
        ("deblur in.png --kernel k.txt -o out.png --weights k.txt", "damaged or no weights"),
        ("deblur in.png --kernel gaussian:1,1,1 -o out.png", "axes of space"),
        ("denoise in.png k.txt -o out.png", "Give a folder"),
        ("train none -o out.png", "not a folder"),
    ],
)
def test_bad_input_gets_one_line_and_no_file(capsys, line, message):
    try:
        status = run(line)
    except SystemExit as stop:
        status = stop.code
    (error,) = capsys.readouterr().err.splitlines()
    assert status != 0
    assert message in error
    assert sorted(os.listdir()) == ["in.png", "k.txt"]


def test_a_batch_goes_on_past_a_bad_file(capsys, tmp_path):
    folder("in", 3)
    (tmp_path / "in/1.png").write_bytes(b"\x89PNG cut short")
    assert run("deblur in --kernel disk:1 -o out --format tif") == 1
    assert sorted(os.listdir("out")) == ["0.tif", "2.tif"]
    assert "1.png is damaged" in capsys.readouterr().err.splitlines()[-1]


def test_a_killed_batch_leaves_whole_files_and_is_finished_by_running_again(tmp_path):
    folder("in", 12, 200)
    line = "deblur in --kernel disk:2 -o out --skip-existing"
    killed_after(line, (tmp_path / "out/1.png").exists)
    done = {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/*.png")}
    assert 2 <= len(done) < 12
    assert all(load(path).shape == (200, 200) for path in done)
    assert run(line) == 0
    assert sorted(os.listdir("out")) == sorted(os.listdir("in"))
    assert done == {path: path.stat().st_mtime_ns for path in done}


def test_ranks_share_the_files_and_outlast_a_failure(tmp_path):
    folder("in", 5)
    (tmp_path / "in/0.png").write_bytes(b"")
    result = subprocess.run(
        [*TORCHRUN, "-m", "tvtorch", "denoise", "in", "-o", "out"], capture_output=True, text=True
    )
    assert result.returncode != 0
    assert "1 of 3 files failed" in result.stderr
    assert sorted(os.listdir("out")) == ["1.png", "2.png", "3.png", "4.png"]


@pytest.mark.parametrize("photograph", [True, False])
def test_demo(capsys, monkeypatch, photograph):
    if not photograph:
        monkeypatch.setitem(sys.modules, "skimage", None)
    assert run("demo") == 0
    blurred, *restored = (
        float(line.split(":")[1].split()[0]) for line in capsys.readouterr().out.splitlines()[:3]
    )
    assert min(restored) > blurred + 3
    assert load("demo.png").shape[1] > 1400


TRAIN = "train in --crop 32 --batch 1 --iterations 3 --checkpoint-every 4"


def test_training_improves_a_layer_that_deblur_then_uses(sharp, capsys, tmp_path):
    folder("in", 3, 64)
    (tmp_path / "in/broken.jpg").write_bytes(b"no picture")
    line = "train in -o w --kernel k.txt --crop 48 --gamma 0.02 --rho 0.4 --steps 60 --rate 0.2"
    assert run(line) == 0
    assert "Skipping broken.jpg" in capsys.readouterr().err
    assert run("deblur in.png --weights w -o out.png") == 0
    untrained = tvtorch.TVDeconv(shake(7), gamma=0.02, rho=0.4, iterations=10)
    assert psnr(load("out.png"), sharp) > psnr(255 * untrained(load("in.png") / 255), sharp) + 2


def test_training_resumes_after_a_kill_to_the_same_weights(tmp_path):
    folder("in", 3, 40)
    line = f"{TRAIN} --steps 40 --checkpoint-every 10"
    killed_after(f"{line} -o killed", (tmp_path / "killed.checkpoint").exists)
    assert run(f"{line} -o killed") == run(f"{line} -o whole") == 0
    states = (io.read_layer(f"{name}.checkpoint").state_dict() for name in ("killed", "whole"))
    torch.testing.assert_close(*states)


def test_training_under_torchrun():
    folder("in", 3, 40)
    line = "train in -o net --method net --init pretrained --crop 32 --steps 2 --rate 1e-4"
    subprocess.run([*TORCHRUN, "-m", "tvtorch", *line.split()], check=True)
    tuned, first = io.read_layer("net"), tvtorch.DeconvNet.pretrained()
    assert 0 < (tuned.priors[0].fine.weight - first.priors[0].fine.weight).abs().max() < 1e-3


NET = "train in --method net --crop 32 --batch 1"


def test_a_run_of_format_1_resumes_and_writes_its_output():
    folder("in", 3, 40)
    first = Path(__file__).parents[1] / "stored" / "net-1.safetensors.checkpoint"
    shutil.copy(first, "net.checkpoint")
    assert run(f"{NET} -o net --init pretrained --steps 4 --rate 1e-3") == 0
    tuned, start = (io.read_layer(path).priors[0].fine.weight for path in ("net", first))
    assert 0 < (tuned - start).abs().max() < 2e-3


def test_correctors_train_alone_and_resume(capsys):
    folder("in", 2, 40)
    line = f"{NET} -o net --init first --checkpoint-every 1"
    shutil.copy(Path(__file__).parents[1] / "stored" / "net-1.safetensors.checkpoint", "first")
    assert run(f"{line} --correctors --steps 1") == 0
    assert run(f"{line} --correctors --steps 3") == 0
    tuned, first = io.read_layer("net.checkpoint"), io.read_layer("first")
    torch.testing.assert_close(dict(tuned.named_parameters()), dict(first.named_parameters()))
    assert tuned.correctors["1"].weights.weight.abs().max() > 0
    assert run(f"{line} --steps 5") == 1
    assert "learns other parts" in capsys.readouterr().err


def test_a_widened_network_starts_as_the_narrow_one():
    folder("in", 3, 40)
    first = Path(__file__).parents[1] / "stored" / "net-1.safetensors.checkpoint"
    shutil.copy(first, "first")
    assert run(f"{NET} -o net --init first --width 5 --steps 1 --rate 1e-9") == 0
    wide, narrow = io.read_layer("net"), io.read_layer("first")
    assert wide.width == 5
    close(*(net(camera(24), shake(5), noise_std=0.02) for net in (wide, narrow)), 1e-4)


def test_training_stops_clearly_and_keeps_its_checkpoint(capsys, tmp_path):
    folder("in", 2, 40)
    os.mkdir("empty")
    assert run(f"{TRAIN} -o w --steps 4") == 0
    before = (tmp_path / "w.checkpoint").read_bytes()
    for line, message in {
        "train empty -o w": "holds no images",
        f"{TRAIN} -o w --per-iteration": "checkpoint of another layer",
        "train in -o w --method net": "checkpoint of another layer",
        f"{TRAIN} -o w --steps 20 --rate 1e30": "NaN",
        f"{TRAIN} -o new --width 8": "is for a DeconvNet",
        f"{TRAIN} -o new --correctors": "is for a DeconvNet",
        f"{NET} -o new --width 0": "--width is 0",
        f"{NET} -o new --init pretrained --width 8": "Give that or more",
        f"{TRAIN} -o in.png": "--overwrite",
    }.items():
        assert run(line) == 1
        assert message in capsys.readouterr().err.splitlines()[-1]
    assert (tmp_path / "w.checkpoint").read_bytes() == before


def test_a_checkpoint_knows_its_recipe(capsys):
    folder("in", 2, 40)
    assert run(f"{TRAIN} -o w --steps 4 --kernel disk:1") == 0
    for change in ("--kernel disk:2", "--kernel disk:1 --noise-std 0.05"):
        assert run(f"{TRAIN} -o w --steps 8 {change}") == 1
        assert f"another {change.split()[-2]}" in capsys.readouterr().err
    assert run(f"{TRAIN} -o w --steps 4 --kernel disk:2 --overwrite") == 0
    assert run(f"{TRAIN} -o new --steps 4 --kernel disk:2") == 0
    torch.testing.assert_close(*(io.read_layer(name).state_dict() for name in ("w", "new")))


def test_doctor_checks_and_times_each_path(capsys, monkeypatch):
    assert run("doctor --side 32 --device cpu") == 0
    report = capsys.readouterr().out
    assert f"torch {torch.__version__.partition('+')[0]}" in report
    assert "Numba's kernels" in report
    assert report.count("agree") == 11
    step = calls.fidelity_step
    monkeypatch.setattr(calls, "fidelity_step", lambda *a: [x.mul_(1.1) for x in step(*a)])
    assert run("doctor --side 32 --device cpu") == 1
    assert "DIFFER" in capsys.readouterr().out

"""The recipe for the packaged `DeconvNet`, at a tiny size."""

from dataclasses import replace

import torch
from references import astronaut, close, shake

import tvtorch
from tvtorch import io
from tvtorch._training import packaged_net, run


def test_the_joined_network_serves_each_camera_as_its_run_did(tmp_path, monkeypatch):
    monkeypatch.setattr(run, "_VALIDATION_PAIRS", 1)
    monkeypatch.setattr(packaged_net, "_LOGIT_GAIN", 1.0)
    io.write_layer(tmp_path / "start", tvtorch.DeconvNet(stages=2, width=9))
    runs = packaged_net.Runs._make(
        replace(recipe, synthesis=replace(recipe.synthesis, crop=48), steps=3, batch=1)
        for recipe in packaged_net.RUNS
    )
    net = packaged_net.trained([astronaut(128)] * 2, tmp_path / "start", tmp_path, runs)
    start = io.read_layer(tmp_path / "start")
    kernel, sensors, refiner = (io.read_layer(tmp_path / f"{n}.safetensors") for n in runs._fields)
    torch.testing.assert_close(refiner.sensors.state_dict(), sensors.sensors.state_dict())
    assert refiner.refiner.up.weight.any()

    y, camera = astronaut(32), tvtorch.Subsample(2) @ shake(5)
    close(net(y, camera, noise_std=0.02), refiner(y, camera, noise_std=0.02), 1e-4)
    x, trained, before = (layer(y, shake(5), noise_std=0.02) for layer in (net, kernel, start))
    assert (x - trained).norm() < 0.1 * (before - trained).norm()

"""Weights files, and what earlier releases stored."""

import copy
from pathlib import Path

import pytest
import torch
from references import camera, close, shake
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import tvtorch
from tvtorch import io
from tvtorch._layers import storage

STORED = Path(__file__).parents[1] / "stored"


def stored_modules():
    """The modules whose state is in stored/states-1.pt, each with the output that it gave."""
    blur = tvtorch.KroneckerBlur.gaussian((16, 16))
    return {
        "TVDeconv": tvtorch.TVDeconv(torch.ones(3, 3), iterations=3, learn=("gamma", "blur")),
        "TVDenoise": tvtorch.TVDenoise(iterations=3, per_iteration=True),
        "KADMM": tvtorch.KADMM(blur, noise_std=0.05, order=3, iterations=3),
        "KroneckerBlur": tvtorch.KroneckerBlur(torch.eye(16), torch.eye(16)),
        "GridBlur": tvtorch.GridBlur(torch.ones(2, 2, 3, 3)),
        "Convolution": tvtorch.Convolution(torch.ones(3, 3)),
    }


def test_states_of_format_1_give_what_they_gave():
    stored = torch.load(STORED / "states-1.pt", weights_only=True)
    for name, module in stored_modules().items():
        module.load_state_dict(stored[name]["state"])
        close(module(stored["image"]), stored[name]["output"], 1e-4)
    close(
        io.read_layer(STORED / "layer-1.safetensors")(stored["image"]),
        stored["TVDeconv"]["output"],
        1e-4,
    )


def test_a_network_of_format_1_gives_what_it_gave():
    stored = torch.load(STORED / "net-1.pt", weights_only=True)
    built, wider = tvtorch.DeconvNet(stages=2, width=2), tvtorch.DeconvNet(stages=2)
    parameters = list(wider.parameters())
    built.load_state_dict(stored["state"])
    torch.nn.ModuleList([wider]).load_state_dict({f"0.{k}": v for k, v in stored["state"].items()})
    assert all(a is b for a, b in zip(parameters, wider.parameters(), strict=True))
    for net in (built, wider, io.read_layer(STORED / "net-1.safetensors.checkpoint")):
        close(net(stored["image"], stored["kernel"], noise_std=0.02), stored["output"], 1e-4)


def test_a_network_of_format_2_gives_what_it_gave():
    stored = torch.load(STORED / "net-2.pt", weights_only=True)
    net = io.read_layer(STORED / "net-2.safetensors")
    close(net(stored["image"], stored["kernel"], noise_std=0.02), stored["output"], 1e-4)


@pytest.mark.parametrize("version", [3, 4])
def test_a_network_for_any_camera_gives_what_it_gave(version):
    """Format 4 has a refiner, and its sample is compact."""
    stored = torch.load(STORED / f"net-{version}.pt", weights_only=True)
    net = io.read_layer(STORED / f"net-{version}.safetensors")
    replaced = tvtorch.DeconvNet(stages=2)
    replaced._place_refiner(12)
    replaced.load_state_dict(net.state_dict())
    for layer in (net, replaced):
        x = layer(stored["image"], tvtorch.Mosaic() @ stored["kernel"], noise_std=0.02)
        close(x, stored["output"], 1e-4)


def test_a_compact_file_is_small_and_nearly_the_same(tmp_path):
    net = tvtorch.DeconvNet(stages=1)
    io.write_layer(tmp_path / "whole", net)
    storage.write(tmp_path / "compact", net, compact=True)
    assert (tmp_path / "compact").stat().st_size < 0.3 * (tmp_path / "whole").stat().st_size
    for name, found in io.read_layer(tmp_path / "compact").state_dict().items():
        true = net.state_dict()[name]
        assert (found - true).abs().max() <= true.abs().max() / 250


def test_fine_tuning_of_a_format_1_network_resumes_from_the_packaged_one():
    old = tvtorch.DeconvNet()
    state = {k: v[:, :6] if k == "embedding.0.weight" else v for k, v in old.state_dict().items()}
    old.load_state_dict(state)
    problem = torch.rand(16, 16), shake(5)

    def step(net, optimizer):
        optimizer.zero_grad()
        net(*problem, noise_std=0.01).square().sum().backward()
        optimizer.step()

    first, net = torch.optim.Adam(old.parameters()), tvtorch.DeconvNet.pretrained()
    second = torch.optim.Adam(net.parameters())
    step(old, first)
    net.load_state_dict(old.state_dict())
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    step(old, first)
    step(net, second)
    torch.testing.assert_close(net.state_dict(), old.state_dict())


def test_the_packaged_weights_load_into_a_new_network():
    net, pretrained = tvtorch.DeconvNet(), tvtorch.DeconvNet.pretrained()
    net.load_state_dict(pretrained.state_dict())
    problem = {"image": camera(24), "blur": shake(5), "noise_std": 0.01}
    assert torch.equal(net(**problem), pretrained(**problem))
    assert net.width == pretrained.width


def test_a_file_in_half_precision_opens_in_single(tmp_path):
    net = tvtorch.DeconvNet(stages=1, width=4).half()
    io.write_layer(tmp_path / "w", net)
    torch.testing.assert_close(io.read_layer(tmp_path / "w").state_dict(), net.float().state_dict())


@pytest.mark.parametrize(
    "make",
    [
        lambda: tvtorch.TVDeconv(
            shake(5), gamma=0.02, iterations=3, per_iteration=True, learn="blur"
        ),
        lambda: tvtorch.TVDeconv(shake(5), bounds=(0.2, None), noise_std=0.1, tile=(8, 8)).double(),
        lambda: tvtorch.TVDenoise(
            rho=2.0, noise="impulse", weights=torch.rand(16, 16), spacing=(1, 2)
        ),
    ],
)
def test_a_layer_comes_back_with_its_configuration(tmp_path, make):
    layer = make()
    io.write_layer(tmp_path / "w", layer)
    assert torch.equal(io.read_layer(tmp_path / "w")(camera(16)), layer(camera(16)))


def test_files_that_cannot_be_used(tmp_path):
    path = tmp_path / "w"
    io.write_layer(path, tvtorch.TVDenoise())
    content = path.read_bytes()
    with pytest.raises(ValueError, match="holds a TVDenoise, not a DeconvNet"):
        tvtorch.DeconvNet.pretrained(path)
    with safe_open(path, "pt") as file:
        save_file(load_file(path), tmp_path / "newer", file.metadata() | {"version": "99"})
    with pytest.raises(ValueError, match="newer format"):
        io.read_layer(tmp_path / "newer")
    for damaged in (b"", content[:-3], content[:-1] + bytes([content[-1] ^ 1])):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            tvtorch.DeconvNet.pretrained(path)

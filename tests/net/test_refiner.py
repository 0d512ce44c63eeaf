"""The refiner of `DeconvNet`, and its attention."""

import copy
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from references import astronaut, close, psnr, pure, shake

import tvtorch
from tvtorch._net.attention import Attention

SHARP = astronaut(256)[:, 20:92, 80:152]
BURST = tvtorch.Stack([shake(9, seed) for seed in range(3)])


@pytest.fixture(scope="module")
def net():
    return tvtorch.DeconvNet.pretrained().requires_grad_(False)


def dense_attention(layer, features, allowed):
    """Among all places at once, where ``allowed`` says which ones each of them sees."""
    places = features.flatten(2).mT
    directions = places / (places.square().mean(2, keepdim=True) + 1e-3).sqrt()
    queries, keys = F.linear(directions, layer.keys.weight.flatten(1)).chunk(2, 2)
    values, means = F.linear(places, layer.values.weight.flatten(1)), []
    for q, k, v in zip(*(part.split(32, 2) for part in (queries, keys, values)), strict=True):
        means.append((q @ k.mT / 32**0.5).where(allowed, -torch.inf).softmax(2) @ v)
    added = F.linear(torch.cat(means, 2), layer.out.weight.flatten(1))
    return features + added.mT.reshape(features.shape)


@pytest.mark.parametrize(
    ("margin", "windows"),
    [(8, [(14, 0, 30), (14, 6, 36), (13, 11, 41)]), (0, [(21, 0, 21), (20, 20, 41)])],
)
def test_attention_is_the_dense_mean_over_each_window(margin, windows):
    """Along 41 places, so many in turn see from one place to another. Across, 7 see all 7."""
    layer, features = Attention(64).double(), torch.randn(2, 64, 41, 7).double()
    layer.margin = margin
    torch.nn.init.normal_(layer.out.weight)
    index = torch.arange(41)
    rows = torch.cat([((index >= a) & (index < b)).expand(count, -1) for count, a, b in windows])
    expected = dense_attention(layer, features, torch.kron(rows.float(), torch.ones(7, 7)) > 0)
    close(layer(features), expected, 1e-9)
    close(layer(features.mT), expected.mT, 1e-9)


def test_attention_has_every_derivative():
    layer, features = Attention(2).double(), torch.randn(1, 2, 3, 2).double().requires_grad_()
    torch.nn.init.normal_(layer.out.weight)
    assert torch.autograd.gradcheck(layer, features)
    assert torch.autograd.gradgradcheck(layer, features)
    close(torch.func.jacfwd(layer)(features), torch.autograd.functional.jacobian(layer, features))


def test_it_sharpens_the_result_of_the_stages(net):
    y, stages = BURST(SHARP) + 0.03 * torch.randn(3, *SHARP.shape), copy.deepcopy(net)
    stages.refiner = None
    assert psnr(net(y, BURST), SHARP) > psnr(stages(y, BURST), SHARP) + 0.1


@pytest.mark.parametrize("camera", [BURST, tvtorch.Subsample(2) @ shake(5)])
@pytest.mark.parametrize("planes", [1, 3])
def test_neither_branch_writes_over_the_other_in_inference(net, camera, planes):
    y = camera(SHARP[:planes, :38, :50])
    y = y + 0.02 * torch.randn_like(y)
    with torch.no_grad():
        x = net(y, camera)
    with pure():
        close(x, net(y, camera), 1e-3)


@pytest.mark.parametrize("shape", [(3, 2, 2), (1, 3, 70)])
def test_it_takes_images_smaller_than_its_grid(net, shape):
    y = torch.rand(shape)
    assert (net(y, noise_std=0.03) - y).abs().max() < 0.2


def test_it_maps_over_a_batch(net):
    y = BURST(SHARP[:, :24, :24]) + 0.02 * torch.randn(2, 3, 3, 24, 24)

    def restore(frames):
        return net(frames, BURST, noise_std=0.02)

    close(torch.vmap(restore)(y), torch.stack([restore(frames) for frames in y]), 1e-3)


@pytest.mark.skipif(torch.__version__ < "2.14", reason="an older compiler cannot trace a solve")
def test_it_compiles_as_one_graph():
    net, y = tvtorch.DeconvNet(stages=1, width=9), torch.rand(1, 1, 12, 16)
    net._place_sensors(True)
    net._place_refiner(9)
    restore = partial(net, blur=tvtorch.Mosaic(), noise_std=0.01)
    close(torch.compile(restore, backend="eager", fullgraph=True)(y), restore(y), 1e-4)

"""`deblur` inside torch's transforms and traces, which may be the first to load its networks."""

from functools import partial
from types import SimpleNamespace

import pytest
import torch
from references import astronaut, close, exposed, shake, shaken

from tvtorch import deblur
from tvtorch._photo import weights
from tvtorch._photo.judge import JudgeNet


@pytest.fixture(autouse=True)
def unloaded(monkeypatch):
    monkeypatch.setattr(weights, "_loaded", SimpleNamespace())


def shot():
    return exposed(shaken(0.8 * astronaut(32), shake(5)))


@pytest.mark.parametrize("method", ["tv", "net"])
def test_vmap_gives_what_a_batch_does(method):
    y, restore = (
        torch.stack([shot(), shot().flip(0)]),
        partial(deblur, blur=shake(5), method=method),
    )
    close(torch.vmap(restore)(y), restore(y), 1e-3)


def test_a_functional_gradient_is_that_of_autograd():
    y, kernel = shot().double(), shake(5)

    def value(y):
        return deblur(y, kernel, method="tv", noise_std=0.01).square().sum()

    found = torch.func.grad(value)(y)
    close(found, torch.autograd.grad(value(y.requires_grad_()), y)[0], 1e-4, 1e-4)


def test_it_reads_no_value_under_a_given_blur():
    x = deblur(shot().to("meta"), shake(5).to("meta"), method="tv")
    assert x.is_meta and x.shape == (3, 32, 32)


def test_a_packaged_network_compiles_into_one_graph():
    def odds(clues):
        return weights.packaged(JudgeNet, clues)(clues)

    clues = torch.randn(1, 11, 16, 16)
    close(torch.compile(odds, backend="eager", fullgraph=True)(clues), odds(clues), 1e-5)

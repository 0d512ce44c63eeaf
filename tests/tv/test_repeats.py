"""A call that repeats replays a recording, and gives what it would have given without one."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch
from references import shake

import tvtorch
from tvtorch import deconvolve, denoise, kernels
from tvtorch._backends.cpu import threads
from tvtorch._backends.recording import Recording
from tvtorch._tv import repeats, solver

KERNEL = shake(7)
SHORT = {"gamma": 0.01, "iterations": 3}
CALLS = {
    "periodic": lambda: partial(deconvolve, blur=KERNEL, boundary="periodic", **SHORT),
    "unknown": lambda: partial(deconvolve, blur=KERNEL, **SHORT),
    "bounds": lambda: partial(deconvolve, blur=KERNEL, bounds=(0.2, 0.8), **SHORT),
    "no blur": lambda: partial(denoise, **SHORT),
    "layer": lambda: tvtorch.TVDeconv(KERNEL, gamma=0.01, iterations=3).requires_grad_(False),
}


@pytest.fixture
def set_ups(monkeypatch):
    """A list that grows whenever a call is set up."""
    calls, accept = [], solver.accept
    monkeypatch.setattr(repeats, "_entries", type(repeats._entries)())
    monkeypatch.setattr(solver, "accept", lambda call: calls.append(1) or accept(call))
    return calls


def afresh(function, image):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(repeats, "_is_plain", lambda _: False)
        return function(image)


def repeat(function, shape=(2, 24, 32)):
    for _ in range(repeats._CALLS_BEFORE):
        function(torch.rand(shape))


@pytest.mark.parametrize("name", CALLS)
def test_a_replay_has_no_set_up_and_the_same_result(name, set_ups):
    function, images = CALLS[name](), torch.rand(3, 2, 24, 32) * torch.rand(3, 1, 1, 1).exp()
    repeat(function)
    set_ups.clear()
    given = images.clone()
    results = [function(image) for image in given]
    assert not set_ups
    assert torch.equal(given, images)
    assert all(torch.equal(x, afresh(function, y)) for x, y in zip(results, images, strict=True))


@pytest.mark.parametrize(
    "options",
    [
        {"noise": "poisson"},
        {"noise": "impulse"},
        {"tv": "color"},
        {"prior": "hessian"},
        {"prior": "sparse"},
        {"blur": kernels.gaussian(1.0, 5), "boundary": "reflect"},
        {"blur": kernels.gaussian(1.0, 3, ndim=3), "ndim": 3},
        {"tile": 12},
    ],
    ids=str,
)
def test_other_options_repeat_alike(options, set_ups):
    function, y = partial(deconvolve, **{"blur": KERNEL, **SHORT} | options), torch.rand(3, 24, 32)
    repeat(function, y.shape)
    assert torch.equal(function(y**3), afresh(function, y**3))


@pytest.mark.parametrize("lost", ["never", "before", "after"])
def test_a_replay_is_shared_among_threads_with_or_without_openmp(lost, set_ups, monkeypatch):
    """A forked worker loses OpenMP after its parent has made the recording."""
    function, images = CALLS["periodic"](), torch.rand(2, 256, 256)
    if lost == "before":
        monkeypatch.setattr(threads._team, "openmp", None)
    repeat(function, images.shape[1:])
    if lost == "after":
        monkeypatch.setattr(threads._team, "openmp", None)
    set_ups.clear()
    results = [function(image) for image in images]
    assert not set_ups
    assert all(torch.equal(x, afresh(function, y)) for x, y in zip(results, images, strict=True))


def test_no_write_leaves_a_recording_stale(set_ups):
    kernel, gamma, y = KERNEL.clone(), torch.full((24, 32), 0.01), torch.rand(2, 24, 32)
    function = partial(deconvolve, blur=kernel, gamma=gamma, rho=torch.tensor(0.1), iterations=3)
    repeat(function)
    before, old = (
        function(y),
        {name: function.keywords[name].clone() for name in ("blur", "gamma", "rho")},
    )
    for tensor in (kernel[3], gamma, function.keywords["rho"]):
        tensor.data.mul_(2)
        assert torch.equal(function(y), afresh(function, y))
        assert not torch.equal(function(y), before)
    assert torch.equal(function(y, **old), before)


def test_a_replay_still_checks_its_image_and_follows_its_units(set_ups):
    function, y = CALLS["periodic"](), torch.rand(2, 24, 32)
    repeat(function)
    with pytest.raises(ValueError, match="NaN"):
        function(y.where(y < 0.99, torch.nan))
    assert torch.equal(function(y + 1e4), afresh(function, y + 1e4))
    assert np.array_equal(function(y.numpy()), function(y))
    assert function(y.requires_grad_()).requires_grad


def test_a_call_that_is_worded_as_before_is_not_read_again(set_ups, monkeypatch):
    function, y = CALLS["periodic"](), torch.rand(2, 24, 32)
    expected = function(y)
    repeat(function)
    monkeypatch.setattr("tvtorch._tv.functions.unwrap", None)
    assert torch.equal(function(y), expected)


def test_a_replay_still_checks_its_arguments_and_warns(set_ups):
    function, y = CALLS["periodic"](), torch.rand(2, 24, 32)
    repeat(function)
    with pytest.raises(ValueError, match="whole number"):
        function(y, iterations=3.0)
    photons = partial(function, noise="poisson")
    for _ in range(repeats._CALLS_BEFORE + 1):
        photons(y - 0.1)
    with pytest.raises(ValueError, match="negative mean"):
        photons(y - 0.9)
    for _ in range(repeats._CALLS_BEFORE + 2):
        with pytest.warns(UserWarning, match="kernel"):
            function(y, blur=KERNEL.max() - KERNEL)


def test_threads_and_inference_mode_share_a_recording(set_ups):
    function, images = CALLS["unknown"](), torch.rand(16, 2, 24, 32)
    with torch.inference_mode():
        repeat(function)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(function, images))
    assert all(torch.equal(x, afresh(function, y)) for x, y in zip(results, images, strict=True))


def test_a_function_that_reads_its_image_or_holds_too_much_is_not_recorded():
    y = torch.rand(8, 8)
    assert torch.equal(Recording(lambda x: (x + 1).sqrt_(), y, 2**20)(2 * y), (2 * y + 1).sqrt())
    assert not Recording(lambda x: x if x.max() > 0.5 else -x, y, 2**20).complete
    assert not Recording(lambda x: torch.from_numpy(np.sort(x.numpy())), y, 2**20).complete
    assert not Recording(lambda x: x + 1, y, y.nbytes).complete

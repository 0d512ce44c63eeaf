"""The fused CPU path equals the plain one, and is safe with threads and forks."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from references import MODES, TEXTBOOK, close, pure, rand, shake
from scipy import ndimage

import tvtorch
from tvtorch._backends.cpu import calls, runtime
from tvtorch._backends.cpu import threads as _threads
from tvtorch._backends.cpu.runtime import compiled
from tvtorch._net.cpu import calls as net_calls

OPTIONS = [{}, TEXTBOOK, {"boundary": "periodic"}, {"tv": "anisotropic", "bounds": (0.2, 0.8)}]


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize(
    "shape", [(8, 8), (24, 40), (56, 48), (72, 120), (16, 280), (512, 32), (13, 21), (1, 9)]
)
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_values(shape, options):
    y, kernel = rand(2, 2, *shape), rand(2, 1, 3, 4)
    fused = tvtorch.deconvolve(y, kernel, iterations=5, **options)
    with pure():
        close(fused, tvtorch.deconvolve(y, kernel, iterations=5, **options))
    close(tvtorch.deconvolve(y.float(), kernel, iterations=5, **options), fused, 1e-4)


@pytest.mark.parametrize("shape", [(16, 24), (9, 13)])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("create_graph", [False, True])
def test_gradients(shape, options, create_graph):
    y, direction = rand(2, *shape).requires_grad_(), rand(2, *shape)
    values = {"gamma": 0.05 * rand(*shape), "rho": rand(2) + 0.2, "relaxation": rand() + 0.8}
    inputs = [y, *(value.requires_grad_() for value in values.values())]

    def gradients():
        x = tvtorch.deconvolve(y, shake(5), iterations=5, **options | values)
        first = torch.autograd.grad(x.square(), inputs, direction, create_graph=create_graph)
        return (
            torch.autograd.grad(sum(g.square().sum() for g in first), inputs)
            if create_graph
            else first
        )

    fused = gradients()
    with pure():
        for actual, expected in zip(fused, gradients(), strict=True):
            close(actual, expected, 1e-8, 1e-7)


@pytest.mark.parametrize("shape", [(17, 37), (46, 22), (101, 12), (11, 127), (66, 78)])
@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
def test_the_transforms_of_any_length_are_scipys(shape, boundary):
    """Without TV, the minimum is the inverse filter."""
    kernel = tvtorch.kernels.gaussian(0.45, 3).double()
    sharp = rand(*shape)
    y = ndimage.convolve(sharp.numpy(), (kernel / kernel.sum()).numpy(), mode=MODES[boundary])
    options = {"boundary": boundary, "gamma": 1e-12, "rho": 1e-6, "iterations": 30}
    close(tvtorch.deconvolve(y, kernel, **options), sharp, 1e-6)


@pytest.mark.parametrize("shape", [(2, 19, 26), (5, 13, 18)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"noise": "poisson", "background": 0.1},
        {"noise": "impulse", "boundary": "periodic"},
        {"boundary": "reflect", "spacing": 1.5},
        {"prior": "hessian"},
        {"prior": "sparse", "saturation": 0.9},
        {"tol": 1e-9, "tv": "anisotropic"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*converge")
def test_every_term_in_two_and_three_dimensions(shape, options):
    ndim = 2 if shape[0] == 2 else 3
    y, kernel = rand(*shape) + 0.1, tvtorch.kernels.gaussian([0.6] * ndim, 3).double()
    options = options | {"ndim": ndim, "gamma": 0.02, "iterations": 6, "return_info": True}
    if "spacing" in options:
        options["spacing"] = (1.5, *[1.0] * (ndim - 1))
    fused, info = tvtorch.deconvolve(y, kernel, **options)
    with pure():
        plain, expected = tvtorch.deconvolve(y, kernel, **options)
    close(fused, plain, 1e-8)
    close(info.residuals, expected.residuals, 1e-6)


@pytest.mark.parametrize("shape", [(2, 17, 22), (5, 9, 14)])
@pytest.mark.parametrize("boundary", ["unknown", "periodic"])
@pytest.mark.parametrize("create_graph", [False, True])
def test_gradients_of_the_kernel_and_of_volumes(shape, boundary, create_graph):
    ndim = 2 if shape[0] == 2 else 3
    inputs = [value.requires_grad_() for value in (rand(*shape), rand(*[3] * ndim), rand() / 20)]

    def gradients():
        y, kernel, gamma = inputs
        x = tvtorch.deconvolve(y, kernel, gamma=gamma, ndim=ndim, boundary=boundary, iterations=4)
        first = torch.autograd.grad(x.sin().sum(), inputs, create_graph=create_graph)
        return torch.autograd.grad(first[1].square().sum(), inputs) if create_graph else first

    fused = gradients()
    with pure():
        for actual, expected in zip(fused, gradients(), strict=True):
            close(actual, expected, 1e-7, 1e-6)


@pytest.mark.parametrize("boundary", ["reflect", "periodic", "zero"])
@pytest.mark.filterwarnings("ignore:A subspace")
@pytest.mark.parametrize("solve", [tvtorch.deconvolve, tvtorch.kadmm])
def test_variant_blur(solve, boundary):
    y = rand(2, 37, 50)
    grid = tvtorch.GridBlur(rand(2, 3, 5, 4), boundary=boundary)
    for blur in (grid, tvtorch.KroneckerBlur.gaussian((37, 50), size=7, boundary=boundary)):
        with torch.no_grad():
            fused = solve(y, blur, noise_std=0.2, iterations=4)
            with pure():
                close(fused, solve(y, blur, noise_std=0.2, iterations=4), 1e-6)


@pytest.mark.parametrize("options", [{}, TEXTBOOK], ids=str)
def test_inference_and_training_take_the_fused_path(monkeypatch, options):
    used = set()
    for name in ("solve", "variation_step", "variation_step_backward"):
        kernel = getattr(calls, name)
        monkeypatch.setattr(calls, name, lambda *a, k=kernel, n=name: used.add(n) or k(*a))
    tvtorch.deconvolve(torch.rand(16, 16), shake(5), **options)
    assert used == {"solve", "variation_step"}
    tvtorch.TVDeconv(shake(5), **options)(torch.rand(16, 16)).sum().backward()
    assert len(used) == 3


@pytest.mark.parametrize("openmp", [True, False])
@pytest.mark.parametrize("count", [2, 3])
def test_any_number_of_threads(threads, monkeypatch, openmp, count):
    def work():
        layer = tvtorch.TVDeconv(shake(), gamma=0.01, iterations=4).double()
        x = layer(y)
        return x, *torch.autograd.grad(x.square().sum(), list(layer.parameters()))

    y = rand(3, 150, 170)
    threads(1)
    expected = work()
    threads(count)
    if not openmp:
        monkeypatch.setattr(_threads._team, "openmp", None)
    for actual, wanted in zip(work(), expected, strict=True):
        close(actual, wanted, 1e-9, 1e-9)


@compiled
def count_slowly(start, stop, counts, slow, room):
    for i in range(start, stop):
        for _ in range(200_000 * (slow[0] <= i < slow[1])):
            room[1] = (room[1] + 2) ** 0.5
        counts[i] += 1 + room[0]
    room[0] = 1


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("items", [2, 17, 100])
def test_each_item_is_done_once_in_clear_room_when_a_thread_lags(threads, count, items):
    threads(count)
    for slow in ((0, 0), (0, items // 2), (items // 2, items)):
        counts = np.zeros(items)
        _threads.parallel(count_slowly, items, 10**6, counts, slow, scratch=2)
        assert (counts == 1).all()


def test_kernels_whose_arguments_differ_only_at_the_start_are_told_apart(threads):
    threads(2)
    plane, image = torch.ones(1, 1, 256, 256), torch.ones(1, 16, 64, 64)
    filters, bias = torch.ones(16, 16, 3, 3), torch.ones(16)

    def both():
        seen = net_calls.observe(plane, torch.stack([plane, plane]), plane[..., :1, :1], plane)
        return seen, net_calls.filtered(image, filters, bias)

    expected = both()
    for _ in range(500):
        assert all(map(torch.equal, both(), expected))


def restore(y):
    return tvtorch.deconvolve(y, shake(), iterations=5)


def test_from_several_threads_at_once():
    images = torch.rand(8, 200, 200)
    with ThreadPoolExecutor(4) as pool:
        close(torch.stack(list(pool.map(restore, images))), restore(images), 1e-4)


def test_in_forked_workers_after_the_parent_used_it():
    images = torch.rand(4, 200, 200)
    expected = restore(images)
    loader = torch.utils.data.DataLoader(
        images, None, collate_fn=restore, num_workers=2, multiprocessing_context="fork", timeout=120
    )
    close(torch.stack(list(loader)), expected, 1e-4)


def test_a_result_is_not_overwritten_by_later_calls():
    first = tvtorch.denoise(torch.rand(256, 256), iterations=3)
    copy = first.clone()
    tvtorch.denoise(torch.rand(256, 256), iterations=3)
    assert torch.equal(first, copy)


def test_spare_memory_serves_a_like_size_and_stays_bounded(monkeypatch):
    monkeypatch.setattr(runtime, "_spare", runtime._Spare())
    monkeypatch.setattr(runtime, "_MOST_SPARE", 2**20)
    dtype = np.dtype("f4")
    first = runtime.empty((100, 500), dtype)
    address, second = first.ctypes.data, runtime.empty((100, 500), dtype)
    assert not np.shares_memory(first, second)
    del first
    assert runtime.empty((101, 510), dtype).ctypes.data == address
    for side in range(100, 400, 10):
        runtime.empty((side, 500), dtype)
        held = sum(block.size for blocks in runtime._spare.blocks.values() for block in blocks)
        assert 0 < held <= 2**20

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from references import MODES, close, dense, rand
from scipy import ndimage

import tvtorch
from tvtorch import Convolution, GridBlur, KroneckerBlur

sides = st.tuples(st.integers(1, 14), st.integers(1, 14))
boundaries = st.sampled_from(list(MODES))
PADDINGS = {"periodic": "wrap", "reflect": "symmetric", "zero": "constant"}


def assert_adjoint(operator, *shape):
    x, y = rand(*shape), rand(*shape)
    close((operator(x) * y).sum(), (x * operator.adjoint(y)).sum())


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize(
    ("shape", "taps"),
    [((9, 12), (3, 5)), ((8, 7), (4, 2)), ((6, 6), (6, 6)), ((11,), (4,)), ((4, 5, 6), (3, 2, 3))],
)
def test_convolution_is_scipys(device, boundary, shape, taps):
    x, kernel = rand(*shape), rand(*taps)
    blur = Convolution(kernel, boundary, ndim=len(taps)).to(device)
    close(blur(x.to(device)), ndimage.convolve(x, kernel / kernel.sum(), mode=MODES[boundary]))


@given(sides, sides, boundaries)
def test_convolution_with_any_kernel_size_and_its_adjoint(shape, taps, boundary):
    x, kernel = rand(*shape), rand(*taps)
    padded = np.pad(x, 14, PADDINGS[boundary])
    expected = ndimage.convolve(padded, kernel / kernel.sum())[14:-14, 14:-14]
    close(Convolution(kernel, boundary)(x), expected)
    assert_adjoint(Convolution(rand(2, 1, *taps), boundary), 2, 3, *shape)


def gaussian_matrix(widths, size, boundary):
    rows = []
    for i, width in enumerate(widths):
        taps = np.exp(-0.5 * ((np.arange(size) - size // 2) / width) ** 2)
        shifts = np.pad(np.eye(len(widths)), ((size, size), (0, 0)), PADDINGS[boundary])
        rows.append(taps / taps.sum() @ shifts[i + size - size // 2 :][:size])
    return np.array(rows)


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize("size", [21, 6])
@pytest.mark.parametrize(
    ("profile", "width"),
    [
        ("corners", lambda t: 4 * abs(t) + 0.5),
        ("center", lambda t: 2.5 - 4 * abs(t)),
        ("diagonal", lambda t: 2 * t + 1.25),
    ],
)
def test_gaussian_profiles_against_dense_matrices(device, profile, width, size, boundary):
    V, H = (gaussian_matrix(width(0.5 - np.arange(1, n + 1) / n), size, boundary) for n in (70, 9))
    blur = KroneckerBlur.gaussian((70, 9), profile=profile, size=size, boundary=boundary).to(device)
    x = rand(2, 70, 9)
    close(blur(x.to(device)), V @ x.numpy() @ H.T, 1e-6)
    close(blur.adjoint(x.to(device)), V.T @ x.numpy() @ H, 1e-6)
    close(blur.vertical, V, 1e-6)


def test_factor_matrices_banded_or_full():
    band = rand(90, 90).triu(-2).tril(3)
    band[0, -1] = 0.5
    full, x = rand(7, 7), rand(90, 7)
    blur = KroneckerBlur(band, full)
    assert blur.rows.band(x).shape == (90, 7)
    close(blur(x), band @ x @ full.T)
    assert_adjoint(blur, 3, 90, 7)
    wider = rand(90, 90)
    blur.load_state_dict(KroneckerBlur(wider, full).state_dict())
    close(blur(x), wider @ x @ full.T)


def test_a_gaussian_blur_forms_no_square_matrix():
    blur = KroneckerBlur.gaussian((300_000, 2))
    close(blur(torch.ones(300_000, 2)), torch.ones(300_000, 2), 1e-5)


def test_widths_are_recovered_from_a_pair():
    sharp, truth = (
        torch.rand(4, 24, 24),
        KroneckerBlur.gaussian((24, 24), profile="diagonal", strength=2),
    )
    blur = KroneckerBlur.gaussian((24, 24), sigma=(1.0, 1.0), learn=True)
    optimizer = torch.optim.Adam(blur.parameters(), 0.03)
    for _ in range(250):
        optimizer.zero_grad()
        (blur(sharp) - truth(sharp)).square().mean().backward()
        optimizer.step()
    close(torch.cat(blur.sigma), torch.cat(truth.sigma), 0.05)


def test_gradients_reach_the_users_own_widths():
    widths = (1 + rand(5)).requires_grad_(), (1 + rand(1)).requires_grad_()
    x = rand(5, 6)
    assert torch.autograd.gradcheck(lambda *s: KroneckerBlur.gaussian((5, 6), sigma=s)(x), widths)


@given(sides, st.tuples(*[st.integers(1, 4)] * 4), boundaries)
def test_grid_blur_blends_scipys_convolutions(shape, grid, boundary):
    x, kernels = rand(*shape), rand(*grid)
    tents = [
        [np.interp(np.arange(n) + 0.5, (np.arange(c) + 0.5) * n / c, one) for one in np.eye(c)]
        for n, c in zip(shape, grid[:2], strict=True)
    ]
    padded = np.pad(x, 4, PADDINGS[boundary])
    expected = sum(
        np.outer(tents[0][i], tents[1][j])
        * ndimage.convolve(padded, kernels[i, j] / kernels[i, j].sum())[4:-4, 4:-4]
        for i, j in np.ndindex(grid[:2])
    )
    blur = GridBlur(kernels, boundary=boundary)
    close(blur(x), expected)
    assert_adjoint(blur, 2, *shape)


@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-5), (torch.float64, 1e-12)])
def test_arnoldi_relation_and_orthonormality(device, dtype, error):
    blur = KroneckerBlur.gaussian((20, 24)).to(device)
    basis, hessenberg = tvtorch.arnoldi(blur, blur(rand(2, 20, 24).to(device, dtype)), 24)
    Q, A = (
        basis.flatten(-2).cpu(),
        dense(lambda e: blur(torch.tensor(e).to(device)).cpu(), (20, 24)),
    )
    close(Q @ Q.mT, torch.eye(25).expand(2, -1, -1), error)
    close(hessenberg.mT.cpu() @ Q, Q[:, :-1].double() @ torch.tensor(A).T, error)
    assert not hessenberg.tril(-2).any()


def test_one_image_breaks_down_while_the_others_go_on():
    blur = KroneckerBlur.gaussian((8, 8))
    start = torch.stack([torch.ones(8, 8), torch.zeros(8, 8), torch.rand(8, 8)]).requires_grad_()
    basis, hessenberg = tvtorch.arnoldi(blur, start, 5)
    assert basis.flatten(-2).norm(dim=-1).round().sum(1).tolist() == [1, 0, 6]
    close(basis[2], tvtorch.arnoldi(blur, start[2], 5).basis, 1e-5)
    (basis.sum() + hessenberg.sum()).backward()
    assert start.grad.isfinite().all()


def test_an_order_above_the_pixel_count_is_a_breakdown():
    basis, _ = tvtorch.arnoldi(KroneckerBlur(rand(2, 2), rand(3, 3)), rand(2, 3), 10)
    assert basis.flatten(-2).norm(dim=-1).round().tolist() == [1] * 6 + [0] * 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: KroneckerBlur.gaussian((8, 8))(rand(8, 9)), "built for images of size"),
        (lambda: KroneckerBlur.gaussian((8, 8), sigma=(0.0, 1.0)), "above 0"),
        (lambda: KroneckerBlur.gaussian((8, 8), profile="center", strength=9), "strength"),
        (lambda: KroneckerBlur.gaussian((8, 8), sigma=(rand(3), 1.0)), "each row"),
        (lambda: KroneckerBlur(rand(3, 4), rand(4, 4)), "square"),
        (lambda: GridBlur(rand(3, 3)), "rows, columns"),
        (lambda: GridBlur(torch.zeros(1, 1, 3, 3)), "sums to zero"),
        (lambda: Convolution(rand(3, 3), "unknown"), "Choose one of"),
    ],
)
def test_bad_operators(call, message):
    with pytest.raises(ValueError, match=message):
        call()

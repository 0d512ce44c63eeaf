import numpy as np
import pytest
import torch
from references import camera, close, shake, shoot
from scipy import ndimage

from tvtorch._backends import choice
from tvtorch._operators.convolution import Circulant
from tvtorch._operators.frame import Frame
from tvtorch._operators.spectra import laplacian, power, transfer
from tvtorch._photo.blind import likelihood, scene_prior
from tvtorch._photo.blind.lags import Lags
from tvtorch._photo.blind.level import Level
from tvtorch._photo.blind.starts import flattened, oval
from tvtorch._photo.blind.support import covariance
from tvtorch._photo.blind.view import View, solves, viewed
from tvtorch._photo.shot import measured
from tvtorch._photo.tone import SRGB

SIDE = 12


def dense(operator):
    return np.stack([operator(one).ravel() for one in np.eye(SIDE**2).reshape(-1, SIDE, SIDE)], 1)


def prior(precision):
    across, down = (dense(lambda x, a=axis: np.roll(x, -1, a) - x) for axis in (1, 0))
    xx, yy, xy = (np.diag(v.ravel()) for v in precision[0].numpy())
    return across.T @ (xx @ across + xy @ down) + down.T @ (xy @ across + yy @ down)


def test_the_prior_is_a_dense_matrix_that_spares_edges():
    edge = torch.zeros(1, 1, SIDE, SIDE, dtype=torch.float64)
    edge[..., 6:] = 1
    precision, x = scene_prior.precision_of(edge, torch.tensor(1e-4)), torch.randn_like(edge)
    expected = prior(precision) @ x.numpy().ravel()
    close(scene_prior.pull(precision, x).flatten(), torch.tensor(expected), 1e-10)
    across, along, _ = precision[0, :, 3, 5]
    assert 10 * across < along < 0.1 * precision[0, 1, 3, 2]


@pytest.mark.parametrize("shape", [(3, 1, 9, 13), (1, 1, 200, 171)])
def test_the_prior_is_the_same_fused_and_plain(shape):
    x, noise = torch.randn(shape).double(), torch.rand(shape[0], 1, 1, 1).double()
    forms, gains = torch.rand(3, 21).double(), 1 + torch.rand(1, 1, 21).double()

    def results():
        precision = scene_prior.precision_of(x, noise)
        variance = scene_prior.mean_variance(precision[:, :, 0], x[:, :, 0], forms, gains)
        return precision, scene_prior.pull(precision, x), variance

    assert choice.eager(x, scene_prior._KERNELS)
    with choice.plain():
        expected = results()
    for found, plain in zip(results(), expected, strict=True):
        close(found, plain, 1e-10)


def test_the_slope_is_that_of_a_dense_gaussian_likelihood(monkeypatch):
    precision = torch.tensor([0.02, 0.05, 0.01]).double().view(1, 3, 1, 1).repeat(1, 1, SIDE, SIDE)
    monkeypatch.setattr(likelihood, "precision_of", lambda *_: precision)
    monkeypatch.setattr(likelihood, "_ALIASING", 0)
    kernel, y = shake(7).double()[None, None], torch.randn(1, 1, SIDE, SIDE).double()
    y, shape = y - y.mean(), (SIDE, SIDE)
    ones, zeros, noise = torch.ones_like(y), torch.zeros_like(y), y.new_tensor(0.5)
    frame, otf = Frame.exact(shape, periodic=True), transfer(kernel, shape)
    lags = Lags.around(kernel, shape)
    spectra = power(otf), laplacian(y, shape, (1, 1))
    operators = frame, Circulant(kernel).linear(y, 2), solves(kernel, y), otf, *spectra
    view = View(*operators, noise, zeros, y, zeros, zeros, ones, ones, None, None)
    found = likelihood.likelihood(view, likelihood.scene_of(view), lags)
    slope = lags.taps((SIDE**2 + 1) * found.observed - SIDE**2 * found.variance * lags.otf)

    scene = np.linalg.inv(prior(precision) + 1e-6 * np.eye(SIDE**2))

    def log_likelihood(taps):
        blur = dense(lambda x: ndimage.convolve(x, taps, mode="wrap"))
        covariance = 0.25 * (blur @ scene @ blur.T + np.eye(SIDE**2))
        values = y.numpy().ravel()
        misfit = values @ np.linalg.solve(covariance, values)
        return -(misfit + np.linalg.slogdet(covariance)[1]) / 2

    taps, change = kernel[0, 0].numpy(), 1e-5 * np.random.default_rng(0).normal(size=(7, 7))
    expected = (log_likelihood(taps + change) - log_likelihood(taps - change)) / 2
    assert (slope.numpy() * change).sum() == pytest.approx(expected, rel=1e-3)


def test_the_scene_converges_to_a_dense_solution():
    kernel, (y, start) = shake(7).double()[None, None], torch.randn(2, 1, 1, SIDE, SIDE).double()
    blur, trust = Circulant(kernel).linear(y, 2), torch.rand_like(y)
    view = View._make([None] * len(View._fields))
    view = view._replace(solve=solves(kernel, y), trust=trust)
    precision = scene_prior.precision_of(start, torch.tensor(0.1))
    # It has converged by then. Many more steps can amplify what rounding leaves of the slope.
    x, residual = likelihood._descended(view, precision, start, y - blur(start), 27)

    matrix = dense(lambda x: ndimage.convolve(x, kernel[0, 0].numpy(), mode="wrap"))
    weighted = matrix.T * trust.numpy().ravel()
    expected = np.linalg.solve(weighted @ matrix + prior(precision), weighted @ y.numpy().ravel())
    close(x.flatten(), torch.tensor(expected), 1e-6)
    close(residual, y - blur(x), 1e-9)


def test_the_slope_points_to_a_faint_part_that_the_kernel_lacks():
    part = torch.zeros(21, 21)
    part[10, 7:13] = 1 / 6
    whole = 0.9 * part
    whole[4, 16] = 0.1
    shot = measured(shoot(0.9 * camera(200), whole)[1][None, None], SRGB)
    view = viewed(shot, part[None, None], 1)
    lags = Lags.around(part[None, None], view.frame.shape)
    found = likelihood.likelihood(view, likelihood.scene_of(view), lags)
    step = lags.taps((found.observed - found.variance * lags.otf) / found.curvature.mean())[0, 0]
    assert divmod(int(step[:7].argmax()), 21) == (4, 16)


@pytest.mark.parametrize("seed", [1, 2])
def test_the_true_kernel_is_likelier_than_its_reverse_and_than_fresh_starts(seed):
    kernel = shake(17, seed)[None, None]
    shot = measured(shoot(0.9 * camera(200), kernel[0, 0])[1][None, None], SRGB)
    rivals = [kernel, kernel.flip(-2, -1), oval(kernel), torch.ones(1, 1, 1, 1)]
    true, *others = Level(shot, 1, 41).improbabilities(rivals)
    assert true < min(others) - 0.01


def test_fresh_starts_keep_the_spread_and_lose_the_spike():
    kernel = 0.7 * shake(21, 1)[None, None]
    kernel[..., 10, 10] += 0.3
    spread = covariance(kernel)
    assert (covariance(oval(kernel)) - spread).norm() < 0.15 * spread.norm()
    close(oval(kernel), oval(kernel).flip(-2, -1), 1e-7)
    assert max(oval(kernel).max(), flattened(kernel).max()) < 0.15

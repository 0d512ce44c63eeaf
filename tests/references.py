"""Answers from elsewhere, and the scenes that the tests share."""

import functools
import io
import itertools

import cvxpy as cp
import numpy as np
import tifffile
import torch
from PIL import Image
from scipy import ndimage, signal
from skimage import data

import tvtorch
from tvtorch._backends import choice

MODES = {"periodic": "grid-wrap", "reflect": "reflect", "zero": "constant"}
TEXTBOOK = {"tv": "anisotropic", "boundary": "periodic", "relaxation": 1.0}


def rand(*shape):
    return torch.rand(shape, dtype=torch.float64)


def dense(function, shape):
    """The matrix of a linear function of arrays."""
    basis = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.stack([np.asarray(function(e)).ravel() for e in basis], 1)


def blur_matrix(kernel, shape, boundary):
    """The matrix, the shape of x, and where the image lies in x."""
    kernel = np.asarray(kernel / kernel.sum())
    if boundary != "unknown":
        return dense(lambda e: ndimage.convolve(e, kernel, mode=MODES[boundary]), shape), shape, ...
    full = tuple(n + k - 1 for n, k in zip(shape, kernel.shape, strict=True))
    inside = tuple(
        slice((k - 1) // 2, (k - 1) // 2 + n) for n, k in zip(shape, kernel.shape, strict=True)
    )
    return dense(lambda e: signal.convolve(e, kernel, "valid"), full), full, inside


def gradients(x, shape, periodic=False, spacing=None):
    """A CVXPY expression with one row of forward differences for each axis."""
    rows = []
    for axis in range(len(shape)):

        def difference(e, axis=axis):
            return np.diff(e, axis=axis, append=e.take([0 if periodic else -1], axis))

        rows.append(dense(difference, shape) @ x / (spacing[axis] if spacing else 1))
    return cp.vstack(rows)


def minimiser(
    y,
    matrix,
    shape,
    gamma,
    *,
    periodic=False,
    tv="isotropic",
    noise="gaussian",
    weights=None,
    bounds=None,
    spacing=None,
):
    """The TV problem, by CVXPY."""
    y = np.asarray(y).ravel()
    w = np.ones(y.size) if weights is None else np.asarray(weights).ravel()
    x, seen = cp.Variable(matrix.shape[1]), w > 0
    v, y, w = matrix[seen] @ x, y[seen], w[seen]
    loss = {"gaussian": cp.square(v - y) / 2, "impulse": cp.abs(v - y)}.get(noise)
    field = gradients(x, shape, periodic, spacing)
    variation = cp.norm(field, 2 if tv == "isotropic" else 1, axis=0)
    prior = cp.sum(cp.multiply(np.asarray(gamma).ravel() if np.ndim(gamma) else gamma, variation))
    limits = [] if bounds is None else [x >= bounds[0], x <= bounds[1]]
    fit = w @ (cp.kl_div(y, v) if loss is None else loss)
    cp.Problem(cp.Minimize(fit + prior), limits).solve(solver=cp.CLARABEL)
    return torch.from_numpy(x.value.reshape(shape))


def textbook(y, kernel, gamma, rho, iterations, relaxation=1.0):
    """Anisotropic periodic ADMM, by dense matrices."""
    K = blur_matrix(kernel, y.shape, "periodic")[0]
    D = np.vstack([dense(lambda e, a=a: np.roll(e, -1, a) - e, y.shape) for a in (0, 1)])
    z = u = np.zeros(len(D))
    for _ in range(iterations):
        x = np.linalg.solve(K.T @ K + rho * D.T @ D, K.T @ y.numpy().ravel() + rho * D.T @ (z - u))
        q = relaxation * D @ x + (1 - relaxation) * z + u
        z = np.sign(q) * np.maximum(abs(q) - gamma / rho, 0)
        u = q - z
    return torch.from_numpy(x.reshape(y.shape))


@functools.cache
def camera(side=128):
    photo = torch.tensor(data.camera() / 255).float()
    return torch.nn.functional.adaptive_avg_pool2d(photo[None], side)[0]


def shake(size=11, seed=0):
    return tvtorch.kernels.random_shake(size, generator=torch.Generator().manual_seed(seed))


def shaken(sharp, kernel):
    return tvtorch.Convolution(kernel, "reflect")(sharp)


def exposed(light):
    return (light + 0.002 * torch.randn(light.shape)).clamp(0, 1)


def photograph(scene, kernel, noise_std=0.01):
    """The sharp and the blurred frame, where light from outside falls in."""
    inside = (..., *(slice((n - 1) // 2, -(n // 2) or None) for n in kernel.shape))
    blurred = tvtorch.Convolution(kernel)(scene)[inside]
    return scene[inside], blurred + noise_std * torch.randn_like(blurred)


def shoot(scene, kernel, quality=92, lamps=()):
    """A camera, by SciPy and Pillow. It gives the sharp frame and the file's, in [0, 1]."""
    scene, kernel = np.asarray(scene, float), np.asarray(kernel / kernel.sum(), float)
    light = np.where(scene < 0.04045, scene / 12.92, ((scene + 0.055) / 1.055) ** 2.4)
    light = light * (0.3 if lamps else 1)
    for row, column in lamps:
        light[..., row - 2 : row + 2, column - 2 : column + 2] = 20
    blurred = signal.fftconvolve(light, kernel[(None,) * (scene.ndim - 2)], "valid").clip(0)
    blurred = np.random.default_rng(0).poisson(20_000 * blurred) / 20_000
    inside = (..., *(slice((n - 1) // 2, -(n // 2) or None) for n in kernel.shape))
    sharp, values = (
        np.where(v < 0.0031308, 12.92 * v, 1.055 * v.clip(0, 1) ** (1 / 2.4) - 0.055)
        for v in (light[inside], blurred)
    )
    file, values = io.BytesIO(), (255 * values).round().astype(np.uint8)
    Image.fromarray(np.moveaxis(values, 0, -1) if scene.ndim == 3 else values).save(
        file, "JPEG", quality=quality
    )
    values = np.array(Image.open(file)) / 255
    values = np.moveaxis(values, -1, 0) if scene.ndim == 3 else values
    return torch.tensor(sharp).float(), torch.tensor(values).float()


def astronaut(side=128):
    photo = torch.tensor(data.astronaut() / 255).float().permute(2, 0, 1)
    return torch.nn.functional.adaptive_avg_pool2d(photo, side)


def aligned_psnr(result, sharp):
    """Without a margin, at the best shift by whole pixels."""
    shifts = itertools.product(range(-4, 5), repeat=2)
    inside = (..., slice(12, -12), slice(12, -12))
    return max(psnr(result.roll(shift, (-2, -1))[inside], sharp[inside]) for shift in shifts)


def pixels(shape, dtype=np.uint8):
    top = np.iinfo(dtype).max if np.dtype(dtype).kind in "iu" else 1
    return (top * np.random.default_rng(0).random(shape)).astype(dtype)


def write_dng(path, light):
    """A grey scene behind a Bayer filter, with black at 256 and white at 4,095."""
    tags = [
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, (0, 1, 1, 2)),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50708, "s", 0, "Test"),
        (50714, "H", 1, 256),
        (50717, "H", 1, 4095),
        (50728, "2I", 3, (1, 1) * 3),
    ]
    counts = (256 + 3839 * np.asarray(light).clip(0, 1)).round().astype(np.uint16)
    tifffile.imwrite(path, counts, photometric="cfa", extratags=tags, metadata=None)


def psnr(result, sharp, peak=1.0):
    return float(-10 * ((result.detach() - sharp) / peak).square().mean().log10())


def close(actual, expected, atol=1e-9, rtol=0.0):
    actual, expected = (torch.as_tensor(t).detach().cpu() for t in (actual, expected))
    torch.testing.assert_close(actual, expected.to(actual.dtype), atol=atol, rtol=rtol)


pure = choice.plain

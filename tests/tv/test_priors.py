"""The other priors, the background and saturation against CVXPY, and the automatic choice."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch
from references import blur_matrix, close, dense, gradients, pure, rand
from scipy import ndimage

import tvtorch
from tvtorch import kernels


def hessian(x, shape, spacing):
    """One row for each entry, which is 0 where its stencil leaves the image."""
    rows = []
    for a, b in itertools.product(range(len(shape)), repeat=2):

        def entry(e, a=a, b=b):
            pads = [(int(i == a == b), int(i in (a, b))) for i in range(len(shape))]
            return np.pad(np.diff(np.diff(e, axis=a), axis=b), pads)

        rows.append(dense(entry, shape) @ x * min(spacing) ** 2 / (spacing[a] * spacing[b]))
    return cp.vstack(rows)


def minimum(
    y,
    kernel,
    gamma,
    *,
    prior,
    noise,
    background=None,
    weights=None,
    bounds=None,
    spacing=None,
    saturation=None,
    boundary="unknown",
):
    matrix, full, inside = blur_matrix(kernel, y.shape, boundary)
    margins = [((f - n) // 2, (f - n + 1) // 2) for f, n in zip(full, y.shape, strict=True)]
    b = np.broadcast_to(0.0 if background is None else background, y.shape)
    u, under = cp.Variable(matrix.shape[1]), np.pad(b, margins, "edge").ravel()
    v, y = matrix @ u + b.ravel(), y.numpy().ravel()
    limits = [] if background is None else [u >= 0]
    limits += [] if bounds is None else [u + under >= bounds[0], u + under <= bounds[1]]
    if saturation is not None:  # The surplus light of a clipped pixel is free.
        v = v - cp.multiply(y >= saturation, cp.Variable(len(y), nonneg=True))
        y = y.clip(None, saturation)
    loss = {"gaussian": cp.square(v - y) / 2, "impulse": cp.abs(v - y), "poisson": cp.kl_div(y, v)}[
        noise
    ]
    if prior == "sparse":
        penalty = cp.norm1(u)
    else:
        field = (
            gradients(u, full) if prior == "tv" else hessian(u, full, spacing or [1] * len(full))
        )
        penalty = cp.sum(cp.norm(field, 2, axis=0))
    fit = cp.sum(loss) if weights is None else weights.numpy().ravel() @ loss
    cp.Problem(cp.Minimize(fit + gamma * penalty), limits).solve(solver=cp.CLARABEL)
    return (u.value + under).reshape(full)[inside]


def peaked(ndim):
    kernel = 0.15 * rand(*[3] * ndim) / ndim**2
    kernel[(1,) * ndim] = 1
    return kernel


@pytest.mark.parametrize("shape", [(14,), (6, 7), (3, 4, 4)])
@pytest.mark.parametrize("prior", ["hessian", "sparse"])
@pytest.mark.parametrize(
    "options",
    [
        {"noise": "gaussian"},
        {"noise": "poisson", "background": 0.4},
        {"noise": "gaussian", "background": "map", "weights": "map", "bounds": (0.35, 1.0)},
    ],
    ids=str,
)
def test_the_minimum(shape, prior, options):
    y, kernel = rand(*shape) + 0.2, peaked(len(shape))
    options = {name: 0.2 + 0.3 * rand(*shape) if v == "map" else v for name, v in options.items()}
    options |= {"prior": prior, "spacing": (2, 1, 1.5)[: len(shape)]}
    x = tvtorch.deconvolve(
        y, kernel, ndim=len(shape), gamma=0.05, rho=0.1, iterations=1200, **options
    )
    close(x, minimum(y, kernel, 0.05, **options), 3e-3)


@pytest.mark.parametrize("boundary", ["reflect", "zero"])
@pytest.mark.parametrize("prior", ["hessian", "sparse"])
def test_other_boundaries_and_impulses(boundary, prior):
    y, options = rand(6, 7), {"prior": prior, "noise": "impulse", "boundary": boundary}
    kernel = peaked(2)
    x = tvtorch.deconvolve(y, kernel, gamma=0.13, rho=2, iterations=2500, **options)
    close(x, minimum(y, kernel, 0.13, **options), 5e-3)


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_saturation(noise):
    y, kernel = rand(6, 7) + 0.1, rand(3, 3)
    options = {"prior": "tv", "noise": noise, "saturation": 0.8, "bounds": (0, 3)}
    expected = minimum(y, kernel, 0.02, **options)
    close(
        tvtorch.deconvolve(y, kernel, gamma=0.02, rho=0.05, iterations=3000, **options),
        expected,
        5e-3,
    )
    layer = tvtorch.TVDeconv(kernel, gamma=0.02, rho=0.05, iterations=1500, **options).double()
    close(layer.requires_grad_(False)(y), expected, 1e-2)


OPTIONS = [
    {"prior": "hessian", "noise": "poisson", "background": 0.2},
    {"prior": "sparse", "background": "auto"},
    {"prior": "hessian", "tv": "color", "saturation": 0.9},
    {"tv": "anisotropic", "noise": "impulse", "bounds": (0.3, 0.9)},
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("sides", [(13, 18), (5, 9, 10)])
def test_the_fused_steps_equal_the_plain_ones(sides, options):
    y, kernel = rand(2, 3, *sides) + 0.1, rand(2, 1, *[3] * len(sides))
    options = options | {
        "iterations": 6,
        "spacing": (1.5, 1, 2)[: len(sides)],
        "gamma": 0.02 * rand(2, 1, *sides),
    }
    fused = tvtorch.deconvolve(y, kernel, **options)
    with pure():
        close(fused, tvtorch.deconvolve(y, kernel, **options))


@pytest.mark.parametrize("options", OPTIONS[:3], ids=str)
def test_gradients(options):
    def solve(y, kernel, b):
        chosen = {"background": b} if options.get("background") == 0.2 else {}
        return tvtorch.deconvolve(y, kernel, iterations=3, **options | chosen)

    inputs = rand(2, 9, 9) + 0.1, rand(3, 3), 0.2 * rand(9, 9)
    assert torch.autograd.gradcheck(
        solve, [x.requires_grad_() for x in inputs], fast_mode=True, atol=1e-4
    )


@pytest.mark.parametrize("background", [0.2, "auto", None])
def test_a_layer_keeps_its_prior_and_background(tmp_path, background):
    layer, y = (
        tvtorch.TVDeconv(kernels.disk(1), prior="hessian", background=background, iterations=5),
        rand(20, 20).float(),
    )
    tvtorch.io.write_layer(tmp_path / "layer", layer)
    close(tvtorch.io.read_layer(tmp_path / "layer")(y), layer(y))
    expected = tvtorch.deconvolve(
        y, kernels.disk(1), prior="hessian", background=background, iterations=5
    )
    close(layer(y), expected, 0.05)
    with pytest.raises(ValueError, match="Name the prior"):
        tvtorch.TVDeconv(prior="auto")


def exposure(scene, psf, sky):
    return torch.poisson(
        tvtorch.Convolution(psf, "reflect", ndim=psf.ndim)(scene).clamp_min(0) + sky
    )


def stars(side=96):
    scene = torch.zeros(side, side)
    scene[12::24, 12::24] = torch.logspace(3.5, 6, (side // 24) ** 2).view(side // 24, -1)
    return scene


def threads(side=96):
    scene = np.zeros((side, side))
    scene[20::19, 8:-8] = scene[8:-8, 15::23] = 1
    return torch.tensor(
        ndimage.gaussian_filter(ndimage.rotate(scene, 20, reshape=False).clip(0), 1)
    ).float()


def test_stars_of_a_thousand_times_the_sky_keep_their_light_and_have_no_rings():
    scene, psf = stars(), kernels.moffat(3.0, size=15)
    sky = torch.linspace(60, 120, 96).expand(96, 96)
    x, info = tvtorch.deconvolve(
        exposure(scene, psf, sky),
        psf,
        noise="poisson",
        prior="auto",
        background="auto",
        return_info=True,
    )
    assert info.prior == "sparse"
    close(info.background, sky, 17)  # One and a half times the noise.
    assert (x > sky - 17).all()
    fluxes = (x - sky).unfold(0, 24, 24).unfold(1, 24, 24)[..., 10:15, 10:15].sum((2, 3))
    close(fluxes, scene[12::24, 12::24], 250, 0.03)


def test_light_from_beyond_the_frame_makes_no_stars_on_its_edge():
    scene, psf = torch.full((96, 96), 60.0), kernels.moffat(3.6, size=21)
    scene[12::24, 12::24] = 1e4
    y = torch.poisson(tvtorch.Convolution(psf, "reflect")(scene) + 120)
    x = tvtorch.deconvolve(y, psf, noise="poisson", prior="sparse", background=120) - 120
    close(x.sum(), scene.sum(), 0, 0.02)
    assert (x.sum() - x[1:-1, 1:-1].sum()) / (4 * 95) < 1.3 * 60


def test_faint_stars_on_a_nebula_are_taken_as_points_and_gain_no_light():
    scene, psf = torch.zeros(120, 120), kernels.moffat(3.0, size=15)
    scene[12:-8:12, 12:-8:12] = 60 * torch.linspace(0.04, 1, 81).view(9, 9) ** -1.7
    scene += 12 * kernels.gaussian(15.0, 120) / kernels.gaussian(15.0, 120).max()
    y = exposure(scene, psf, 100)
    options = {"noise": "poisson", "prior": "auto", "background": 100}
    x, info = tvtorch.deconvolve(y, psf, return_info=True, **options)
    assert info.prior == "sparse"
    close((x - 100).sum(), (y - 100).sum(), 0, 0.03)


@pytest.mark.parametrize("noise", ["poisson", "gaussian"])
def test_each_image_gets_its_own_prior(noise):
    blocks = torch.nn.functional.interpolate((torch.rand(1, 1, 6, 6) > 0.5).float(), 96)[0, 0]
    scenes, psf = torch.stack([60 * blocks, 100 * threads(), stars() / 100]), kernels.gaussian(1.6)
    y = exposure(scenes, psf, 20)
    options = {"noise": noise, "prior": "auto", "background": 20}
    x, info = tvtorch.deconvolve(y, psf, return_info=True, **options)
    assert info.prior == ("tv", "hessian", "sparse")
    assert ((x - 20 - scenes).norm(dim=(1, 2)) < 0.7 * (y - 20 - scenes).norm(dim=(1, 2))).all()
    close(tvtorch.deconvolve(y[1], psf, **options), x[1], 1e-2)


@pytest.mark.parametrize(
    "options",
    [{}, {"tile": 48}, {"prior": "hessian"}, {"prior": "sparse", "bounds": (0, None)}],
    ids=str,
)
def test_half_a_photon_keeps_its_light(options):
    psf = kernels.gaussian(1.5)
    y = exposure(0.5 * threads() / threads().mean(), psf, 0)
    close(tvtorch.deconvolve(y, psf, noise="poisson", **options).sum(), y.sum(), 0, 0.03)
    close(tvtorch.denoise(y, noise="poisson", **options).sum(), y.sum(), 0, 0.03)


def test_a_close_doublet_comes_apart():
    lines, psf = torch.zeros(200), kernels.gaussian(3.0, ndim=1)
    lines[[60, 97, 103]] = 5e4
    x = tvtorch.deconvolve(
        exposure(lines, psf, 50), psf, noise="poisson", prior="auto", background="auto"
    )
    assert x[100] < 0.2 * min(x[96:99].max(), x[102:105].max())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "wavelet"}, "unknown"),
        ({"prior": "auto", "gamma": 1}, "chooses gamma too"),
        ({"background": "sky"}, "unknown"),
        ({"background": torch.nan}, "NaN"),
        ({"background": 2, "bounds": (0, 1)}, "upper bound"),
        ({"background": torch.ones(3, 3)}, "does not fit"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        tvtorch.deconvolve(torch.rand(16, 16), kernels.disk(1), **options)

import numpy as np
import pytest
import torch
from references import close
from scipy import ndimage
from scipy.interpolate import PchipInterpolator

from tvtorch import kernels


def test_gaussian_is_scipys():
    impulse = np.zeros((13, 7))
    impulse[6, 3] = 1
    close(
        kernels.gaussian((2, 1)),
        ndimage.gaussian_filter(impulse, (2, 1), truncate=3, mode="constant"),
        1e-7,
    )


def test_disk_has_the_area_of_its_circle():
    assert 1 / kernels.disk(5.5).max() == pytest.approx(np.pi * 5.5**2, rel=0.01)


def test_motion_turns_anticlockwise():
    close(kernels.motion(5, 90), kernels.motion(5).T, 1e-7)
    rising = kernels.motion(9, 45)
    assert rising[2, 6] > 0 == rising[2, 2]


@pytest.mark.parametrize("size", [1, 4, 15])
def test_shake_is_seeded_centred_and_normalised(size):
    first, second = (
        kernels.random_shake(size, generator=torch.Generator().manual_seed(1)) for _ in "ab"
    )
    assert torch.equal(first, second)
    assert first.min() >= 0
    close(first.sum(), 1, 1e-6)
    close(ndimage.center_of_mass(first.numpy()), [size // 2] * 2, 1e-4)


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_bead_gives_its_kernel(ndim):
    truth = kernels.gaussian(1.3, 11, ndim=ndim)
    bead = 100 + torch.randn([32] * ndim)
    bead[(slice(3, 14),) * (ndim - 1) + (slice(17, 28),)] += 3000 * truth / truth.max()
    bead[(-3,) * ndim] += 500
    kernel = kernels.from_measurement(bead.numpy().astype(">u2"), 11)
    assert kernel.min() >= 0
    assert (kernel - truth).abs().sum() < 0.02


@pytest.mark.parametrize(
    "call",
    [
        lambda: kernels.gaussian(0),
        lambda: kernels.disk(-1),
        lambda: kernels.motion(5, float("nan")),
        lambda: kernels.random_shake(0),
        lambda: kernels.from_measurement(torch.ones(8, 8)),
    ],
)
def test_bad_arguments(call):
    with pytest.raises(ValueError, match=r"Give|Crop"):
        call()


@pytest.mark.parametrize("peak", [1000, 20_000])
def test_a_widefield_bead_keeps_its_faint_cone(peak):
    optics = {"spacing": (0.25, 0.1, 0.1), "wavelength": 0.52, "aperture": 1.3}
    truth = kernels.microscope((33, 65, 65), **optics)
    bead = torch.poisson(100 + peak * truth / truth.max())
    kernel = kernels.from_measurement(bead, truth.shape)
    close(kernel.max(), truth.max(), rtol=0.1)
    close(kernel[:8].sum(), truth[:8].sum(), 0.05)


@pytest.mark.parametrize(
    "call",
    [
        lambda: kernels.resample(kernels.disk(2), 1, 1e-6),
        lambda: kernels.microscope((100, 2048, 2048), spacing=0.1, wavelength=0.5, aperture=1),
        lambda: kernels.moffat(500, 1.01),
        lambda: kernels.airy(1e4),
        lambda: kernels.gaussian(500, ndim=3),
        lambda: kernels.disk(1e5),
        lambda: kernels.motion(1e9),
        lambda: kernels.random_shake(10**5),
        lambda: kernels.from_measurement(kernels.gaussian(1, 15), 10**5),
    ],
)
def test_a_huge_kernel_is_refused(call):
    with pytest.raises(ValueError, match="over the limit"):
        call()


@pytest.mark.parametrize("spacing", [1e-7, 100, (300, 0.1, 0.1)])
def test_a_spacing_in_another_unit_is_refused(spacing):
    with pytest.raises(ValueError, match="Give micrometres"):
        kernels.microscope((5, 9, 9), spacing=spacing, wavelength=0.5, aperture=1.3)


OPTICS = {"wavelength": 0.5, "aperture": 1.2}


@pytest.mark.parametrize(
    ("make", "values"),
    [
        (lambda sigma: kernels.gaussian(sigma, 9), [1.3]),
        (lambda down, across: kernels.gaussian((down, across), 7), [1.3, 0.6]),
        (kernels.disk, [2.3]),
        (kernels.motion, [6.4, 25.0]),
        (lambda fwhm, beta: kernels.moffat(fwhm, beta, 9, oversampling=2), [2.2, 2.0]),
        (lambda fwhm, share: kernels.airy(fwhm, 9, obscuration=share), [2.2, 0.3]),
        (lambda step: kernels.microscope((3, 7, 7), spacing=(0.3, step, step), **OPTICS), [0.11]),
        (lambda sigma, step: kernels.resample(kernels.gaussian(sigma, 9), 1, step), [1.5, 1.7]),
    ],
)
def test_gradients_are_those_of_finite_differences(make, values):
    point = torch.tensor(values, dtype=torch.float64, requires_grad=True)
    weights = torch.rand_like(make(*point))
    (gradient,) = torch.autograd.grad((make(*point) * weights).sum(), point)
    for found, step in zip(gradient, 2e-3 * point.detach().diag(), strict=True):
        change = ((make(*(point + step)) - make(*(point - step))).double() * weights).sum()
        assert found != 0
        close(found, change / (2 * step.sum()), 1e-4, 0.03)
    close(make(*point), make(*values), 2e-3)


@pytest.mark.parametrize("side", [1, 2, 8, 9])
@pytest.mark.parametrize("ratio", [0.4, 2.3])
def test_resampling_is_scipys_monotone_cubic(side, ratio):
    values = np.random.default_rng(side).random(side) - 0.2
    found, edges = kernels.resample(values, 1, ratio), np.arange(side + 1) - side // 2 - 0.5
    wanted = ((np.arange(len(found) + 1) - len(found) / 2) * ratio).clip(edges[0], edges[-1])
    close(found, np.diff(PchipInterpolator(edges, np.r_[0, values.cumsum()])(wanted)))

import numpy as np
import psfmodels
import pytest
import torch
from astropy.modeling import models
from references import close
from scipy import special

from tvtorch import kernels

RADII = np.hypot(*np.indices((31, 31)) - 15).clip(1e-9)
OPTICS = {"spacing": (0.2, 0.06, 0.06), "wavelength": 0.55, "aperture": 1.2}


def amplitude(v):
    return 2 * special.j1(v) / v


def alike(kernel, expected, tolerance):
    close(kernel / kernel.max(), expected / expected.max(), tolerance)


def test_the_focal_plane_is_airys_pattern():
    psf = kernels.microscope((31, 31), spacing=0.05, wavelength=0.5, aperture=1.3, oversampling=1)
    alike(psf, amplitude(2 * np.pi * 1.3 * 0.05 * RADII / 0.5) ** 2, 2e-3)


def test_telescopes():
    v = 1.61634 * RADII / 2
    alike(kernels.airy(4.0, 31), amplitude(v) ** 2, 1e-4)
    alike(
        kernels.airy(4.0, 31, obscuration=0.4),
        (amplitude(v) - 0.16 * amplitude(0.4 * v)) ** 2,
        1e-4,
    )
    model = models.Moffat2D(gamma=3, alpha=2.2)
    alike(kernels.moffat(model.fwhm, 2.2, 31), model(RADII, 0), 1e-5)


@pytest.mark.parametrize(("sample", "depth"), [(1.515, 0), (1.4, 8)])
def test_against_psfmodels(sample, depth):
    def theirs(z, nx):
        options = {"NA": 1.2, "wvl": 0.55, "ni": 1.515, "ni0": 1.515, "ns": sample, "pz": depth}
        return psfmodels.make_psf(z, nx, dxy=0.06, model="scalar", **options)

    trials = np.arange(-2, depth + 4, 0.01)
    focus = trials[theirs(trials, 3)[:, 1, 1].argmax()]
    psf = kernels.microscope((15, 31, 31), sample=sample, depth=depth, **OPTICS)
    alike(psf, theirs(focus + 0.2 * np.arange(-7, 8), 31), 0.03)


def test_a_pinhole_closes_to_the_square_and_cuts_the_haze():
    wide, closed, usual = (
        kernels.microscope((15, 31, 31), pinhole=p, oversampling=1, **OPTICS) for p in (None, 0, 1)
    )
    alike(closed, wide.square(), 3e-3)
    assert closed[0].sum() < usual[0].sum() < 0.2 * wide[0].sum()


@pytest.mark.parametrize(
    ("make", "values"),
    [
        (lambda a, b: kernels.moffat(a, b, 9), (3.0, 2.0)),
        (lambda a, b: kernels.airy(a, 9, obscuration=b), (2.0, 0.3)),
        (
            lambda w, a, n, d, p: kernels.microscope(
                (5, 7, 7), spacing=0.15, wavelength=w, aperture=a, sample=n, depth=d, pinhole=p
            ),
            (0.5, 1.1, 1.4, 3.0, 0.8),
        ),
    ],
)
def test_gradients_against_finite_differences(make, values):
    values = torch.tensor(values, dtype=torch.float64, requires_grad=True)
    (found,) = torch.autograd.grad(make(*values).square().sum(), values)
    for slope, step in zip(found, 2e-3 * torch.eye(len(values)), strict=True):
        up, down = (make(*values.detach() + s).double().square().sum() for s in (step, -step))
        close(slope, (up - down) / 4e-3, 2e-5, 0.03)


@pytest.mark.parametrize("ratio", [2, 3.957, 0.5])
def test_resampling_keeps_the_sum_the_centre_and_the_shape(ratio):
    def binned(sigma, side):
        line = np.diff(special.ndtr((np.arange(side + 1) - side // 2 - 0.5) / sigma))
        return 7 * np.outer(line, line)

    new = kernels.resample(binned(4, 40), 0.1, 0.1 * ratio)
    close(new.sum(), 7, 1e-4)
    close(new, binned(4 / ratio, len(new)), 0.02 * float(new.max()))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"wavelength": 550}, "micrometres"),
        ({"aperture": 1.6}, "above the immersion"),
        ({"spacing": (1, 1)}, "length for each"),
        ({"depth": -1}, "0 or more"),
    ],
)
def test_bad_optics(change, message):
    with pytest.raises(ValueError, match=message):
        kernels.microscope((5, 5, 5), **OPTICS | change)

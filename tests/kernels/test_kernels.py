import numpy as np
import pytest
import torch
from references import close
from scipy import ndimage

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

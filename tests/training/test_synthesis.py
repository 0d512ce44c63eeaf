"""Training pairs are what they claim to be."""

import pytest
import torch
from references import camera, close
from scipy import ndimage, signal

from tvtorch import kernels
from tvtorch._training.alignment import aligned
from tvtorch._training.synthesis import Synthesis

IMAGES = [camera(128)[None], (255 * camera(70)).byte().expand(3, -1, -1)]


@pytest.mark.parametrize("seed", range(6))
def test_a_pair_differs_by_its_kernel_and_its_noise(seed):
    for sharp, blurred, kernel, level in zip(
        *Synthesis(96, (0.005, 0.05)).batch(IMAGES, 3, seed), strict=True
    ):
        reach = kernel.shape[-1] // 2
        clean = torch.tensor(signal.convolve(sharp[0], kernel[0] / kernel.sum(), "valid"))
        noise = blurred[0, reach:-reach, reach:-reach] - clean
        assert noise.square().mean().sqrt() == pytest.approx(level.item(), rel=0.1)


def test_a_seed_fixes_a_batch():
    synthesis = Synthesis(48, (0.002, 0.05), flaws=True)
    first, again, other = (synthesis.batch(IMAGES, 8, seed) for seed in (1, 1, 2))
    assert all(map(torch.equal, first, again))
    assert not torch.equal(first.noise_std, other.noise_std)


@pytest.mark.parametrize("shape", [(1, 1), (2, 9), (3, 3), (40, 500)])
def test_any_image_gives_finite_pairs(shape):
    batch = Synthesis(32, (0.002, 0.05), flaws=True).batch([torch.rand(1, *shape)], 30, 0)
    assert all(part.isfinite().all() for part in batch)


def test_a_scene_is_aligned_with_an_estimate_that_is_off_centre():
    sharp, truth = camera(64)[None, None], kernels.gaussian(1.0, 11)[None, None]
    estimate = truth.roll((2, -1), (-2, -1))
    blurred, expected = (
        ndimage.convolve(x[0, 0], k[0, 0])[12:-12, 12:-12]
        for x, k in ((aligned(sharp, estimate, truth), estimate), (sharp, truth))
    )
    close(blurred, expected, 1e-3)

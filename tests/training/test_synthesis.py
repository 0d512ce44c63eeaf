"""Training pairs are what they claim to be."""

import pytest
import torch
from references import camera, close
from scipy import ndimage, signal

import tvtorch
from tvtorch import kernels
from tvtorch._operators.composite import as_operator
from tvtorch._training import cameras
from tvtorch._training.alignment import aligned
from tvtorch._training.feeding import Replayed
from tvtorch._training.sampler import Sampler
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


@pytest.mark.parametrize("rig", [rig for rig in cameras._RIGS if rig.flaw != "photons"], ids=str)
def test_a_capture_differs_by_its_operator_and_its_noise(rig):
    synthesis = cameras.CameraSynthesis(96, (0.02, 0.0201))
    _, sharp, level, measured, options = synthesis._capture(IMAGES, rig, 3, Sampler(0))
    clean = sharp if options["blur"] is None else as_operator(options["blur"])(sharp)
    cut = rig.side // (2 * rig.factor) + 1
    noise = (measured - clean)[..., cut:-cut, cut:-cut].movedim(-4, 0).flatten(1).std(1)
    assert (noise < 1.15 * level).all()
    assert (noise > 0.85 * level).all() or not rig.side


def test_a_large_batch_shares_rigs_and_successive_seeds_take_all():
    synthesis = cameras.CameraSynthesis(24, (0.002, 0.05))
    assert [len(part.sharp) for part in synthesis.batch(IMAGES, 3, 0)] == [1, 1, 1]
    assert [len(part.sharp) for part in synthesis.batch(IMAGES, 35, 0)] == [17, 18]
    wide = cameras.CameraSynthesis(128, (0.002, 0.05))
    assert {wide._rig(seed, Sampler(0)) for seed in range(300)} == set(cameras._RIGS)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="CUDA graphs need a GPU")
def test_a_step_replayed_on_cuda_has_the_gradient_of_its_own_batch():
    net, device = tvtorch.DeconvNet(stages=2, width=8).cuda(), torch.device("cuda")
    synthesis, rig = cameras.CameraSynthesis(48, (0.01, 0.05)), cameras.Rig(9, 2, frames=2)

    def gradient(capture):
        _, sharp, _, measured, options = capture.to(device)
        loss = (net(measured, **options) - sharp).square().mean().log()
        return torch.autograd.grad(loss, net.priors[0].head.weight)[0]

    replayed = Replayed(gradient, device)
    for seed in range(3):
        capture = synthesis._capture(IMAGES, rig, 2, Sampler(seed))
        found, expected = replayed(capture), gradient(capture)
        assert (found - expected).norm() < 0.01 * expected.norm()

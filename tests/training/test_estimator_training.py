"""The recipe of the network inside `estimate_kernel`."""

import numpy as np
import pytest
import torch
from references import astronaut, close, shake
from scipy import ndimage

from tvtorch._layers import storage
from tvtorch._operators.spectra import transfer
from tvtorch._photo.blind.network import KernelNet
from tvtorch._photo.blind.support import centred
from tvtorch._training import estimator
from tvtorch._training.kernel_loss import _Truth
from tvtorch._training.search_shots import Format, random_shots
from tvtorch._training.search_starts import in_window

FRAMES, PATCHES = Format(2, 64, (6, 6), range(2)), Format(1, 96, (6, 8), range(1), True)


def test_training_moves_every_part_of_the_estimator(tmp_path):
    network = KernelNet(width=16)
    first = [parameter.clone() for parameter in network.parameters()]
    steps = estimator.train(
        network, [astronaut(300)], tmp_path / "net", 4, 0.1, 0, [FRAMES, PATCHES]
    )
    assert torch.stack(list(steps)).isfinite().all()
    assert not any(map(torch.equal, first, network.parameters()))
    saved = storage.load(tmp_path / "net", KernelNet)
    close(saved.edges.enter.weight.float(), network.edges.enter.weight, 1e-3)


def test_each_patch_comes_with_its_own_kernels():
    """They explain it better than their reverses do, or the kernels of the opposite quarter."""
    shot, sharp, kernels = random_shots([astronaut(300)], PATCHES._replace(shots=24), 0)

    def misfit(taps):
        pairs = zip(sharp[:, 0].numpy(), taps.mean(1).numpy(), strict=True)
        light = torch.tensor(np.stack([ndimage.convolve(*pair) for pair in pairs]))[:, None]
        error = shot.curve.encode(light.clamp(0, 1)) - shot.image
        return error[..., 8:-8, 8:-8].std((1, 2, 3)).log().mean()

    opposite = kernels.unflatten(0, (-1, 4)).flip(1).flatten(0, 1)
    assert misfit(kernels) + 0.02 < min(misfit(kernels.flip(-2, -1)), misfit(opposite))


def test_the_regret_ignores_a_shift_and_the_unevenness_is_that_of_unlike_places():
    one, other = shake(13, 1), shake(13, 2)
    even, uneven = (_Truth(torch.stack([one, k])[None], 1, 32) for k in (one, other))
    shifted = torch.nn.functional.pad(one, (4, 0, 0, 2))[None, None]
    assert float(even.errors(transfer(shifted, (32, 32)))[0]) == pytest.approx(0, abs=0.01)
    assert even.errors(transfer(other[None, None], (32, 32)))[0] > 1
    assert float(even.unevenness) == pytest.approx(0, abs=1e-3)
    assert uneven.unevenness > 0.3


def test_a_fixed_window_centres_each_kernel_as_a_search_does():
    kernels = torch.nn.functional.pad(torch.stack([shake(9, 1), shake(9, 2)]), (6, 0, 0, 4))[
        :, None
    ]
    expected = centred(kernels, 4, 99)
    close(in_window(kernels, expected.shape[-2:]), expected, 1e-6)

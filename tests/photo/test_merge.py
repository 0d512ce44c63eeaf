"""What `deblur` takes from TV, from the network and from the photograph."""

import numpy as np
import pytest
import torch
from references import astronaut, camera, close, photograph, psnr, rand, shake, shoot
from skimage import data

from tvtorch import deblur, kernels
from tvtorch._operators.field import KernelField
from tvtorch._photo.blind.estimate import as_estimate


@pytest.mark.parametrize("blur", [torch.clone, as_estimate], ids=["given", "estimated"])
@pytest.mark.parametrize(("length", "angle"), [(33, 55), (61, 20)])
def test_a_long_and_slightly_wrong_kernel_leaves_a_plain_wall_plain(length, angle, blur):
    """The network alone leaves the wall at under 40 dB, and TV alone is soft in the rest."""
    scene = torch.linspace(0.6, 0.8, 320)[:, None].repeat(1, 320)
    scene[130:] = 0.6 * astronaut(320)[1, :190]
    sharp, y = shoot(scene, kernels.motion(length, angle), quality=95)
    wrong = blur(kernels.motion(1.04 * length, angle + 1)[None, None])
    tv, net = (deblur(y, wrong, method=method) for method in ("tv", "net"))
    assert psnr(net[:60], sharp[:60]) > 44
    assert psnr(net, sharp) > psnr(tv, sharp) + 0.7


def test_print_is_not_left_to_tv():
    page = torch.tensor(data.page()[:, :260] / 255).float()
    sharp, y = photograph(0.9 * page, shake(25), 0.01)
    tv, net = (
        psnr(deblur(y, shake(25), method=m, encoding="linear"), sharp) for m in ("tv", "net")
    )
    assert net > tv + 1


@pytest.mark.parametrize("kernel", [kernels.gaussian(0.8), shake(11)], ids=["mild", "shake"])
def test_fine_colour_is_restored_where_the_file_has_it(kernel):
    """Its three channels are unrelated pictures."""
    scene = torch.stack([camera(160), astronaut(160)[1], camera(160).T.flip(1)])
    sharp, y = photograph(0.9 * scene, kernel, 0.004)
    tv, net = (psnr(deblur(y, kernel, method=m, encoding="linear"), sharp) for m in ("tv", "net"))
    assert net > tv - 0.3


@pytest.mark.parametrize("taps", [(1, 2), (5, 7), (6, 4)])
def test_a_halved_field_keeps_each_kernels_light_and_place(taps):
    weights = rand(1, 1, 2, 3, *taps)
    field = KernelField.on_cells(weights / weights.sum((-2, -1), keepdim=True), (40, 60))
    half = field.halved()

    def centres(field):
        places = np.indices(field.taps) - np.array(field.taps)[:, None, None] // 2
        return np.tensordot(field.kernels.numpy(), places, ([-2, -1], [1, 2]))

    close(half.kernels.sum((-2, -1)), torch.ones(1, 1, 2, 3), 1e-12)
    close(2 * centres(half), centres(field), 1e-12)
    assert half[1:] == KernelField.on_cells(half.kernels, (20, 30))[1:]

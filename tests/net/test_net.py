import warnings

import pytest
import torch
from references import camera, close, photograph, psnr, pure, shake
from scipy import ndimage

import tvtorch
from tvtorch import kernels


@pytest.fixture(scope="module")
def net():
    return tvtorch.DeconvNet.pretrained().requires_grad_(False)


@pytest.mark.parametrize("kernel", [shake(15), kernels.disk(3), kernels.motion(9, 20)])
@pytest.mark.parametrize("level", [0.004, 0.04])
def test_it_is_sharper_than_tv(net, kernel, level):
    sharp, y = photograph(camera(160), kernel, level)
    assert (
        psnr(net(y, kernel, noise_std=level), sharp)
        > psnr(tvtorch.deconvolve(y, kernel), sharp) + 0.3
    )


def test_it_corrects_a_wrong_kernel_and_spares_a_right_one(net):
    true = shake(21)
    turned = torch.tensor(ndimage.rotate(true, 3, reshape=False))
    sharp, y = photograph(camera(240), true, 0.005)

    def gain(kernel):
        on, off = (net(y, kernel, noise_std=0.005, correct_kernel=c) for c in (True, False))
        return psnr(on, sharp) - psnr(off, sharp)

    assert gain(turned) > 0.3
    assert gain(true) > -0.1


def test_gradients_pass_through_the_correction():
    net = tvtorch.DeconvNet.pretrained().double().requires_grad_(False)
    inputs = photograph(camera(30), shake(5))[1].double(), shake(5).double()
    inputs = [value.requires_grad_() for value in inputs]
    assert torch.autograd.gradcheck(
        lambda y, kernel: net(y, kernel, noise_std=0.01), inputs, eps=1e-8, fast_mode=True
    )


def test_any_units_batch_and_path(net, device):
    y = photograph(camera(45), shake(6))[1]
    expected = net(y, shake(6))
    close(net((4000 * y + 100).numpy(), shake(6)), 4000 * expected + 100, 1)
    close(net(torch.stack([y, y.T]), torch.stack([shake(6), shake(6, 1)])[None])[0], expected, 1e-4)
    with pure():
        close(tvtorch.DeconvNet.pretrained().to(device)(y.to(device), shake(6)), expected, 1e-3)


@pytest.mark.parametrize("sides", [(9, 10), (45, 37), (140, 131)])
def test_fused_inference_equals_the_plain_path(sides):
    net = tvtorch.DeconvNet.pretrained().double()
    y = photograph(camera(max(sides) + 4), shake(5))[1].double()[: sides[0], : sides[1]]
    y, levels = torch.stack([y, y.flip(0)]), torch.tensor([0.01, 0.03]).view(2, 1, 1)
    with torch.no_grad():
        fused = net(y, shake(5), noise_std=levels)
        with pure():
            close(fused, net(y, shake(5), noise_std=levels), 1e-8)


def test_a_grey_scene_in_colour_grows_no_fringes(net):
    y = photograph(camera(64).expand(3, -1, -1), shake(7), 0.02)[1]
    together, apart = net(y, shake(7)), net(y[:, None], shake(7))[:, 0]
    assert together.std(0).mean() < 0.4 * apart.std(0).mean()
    close(net(y.permute(1, 2, 0), shake(7), channel_axis=-1), together.permute(1, 2, 0), 1e-4)


def test_tiles(net):
    sharp, y = photograph(camera(200), shake())
    tiled, whole = net(y, shake(), tile=100), net(y, shake())
    assert psnr(tiled, whole) > 40
    assert psnr(tiled, sharp) > psnr(whole, sharp) - 0.1


def test_it_can_be_fine_tuned():
    net, (sharp, y) = tvtorch.DeconvNet.pretrained().train(), photograph(camera(40), shake(7))
    before, optimizer = psnr(net(y, shake(7)), sharp), torch.optim.Adam(net.parameters(), 3e-5)
    for _ in range(5):
        optimizer.zero_grad()
        (net(y, shake(7)) - sharp).square().mean().log().backward()
        optimizer.step()
    assert psnr(net(y, shake(7)), sharp) > before + 0.1


@pytest.mark.parametrize(
    ("image", "kernel", "level"),
    [
        (camera(40), shake(7), 0.0),
        (camera(40) + 0.3 * torch.rand(40, 40), shake(7), 0.3),
        (torch.full((20, 20), 0.5), shake(7), None),
        (camera(40), kernels.disk(50), 0.01),
    ],
)
def test_outside_its_training_it_is_finite_and_warns(net, image, kernel, level):
    with pytest.warns(UserWarning, match="deconvolve") as caught:
        assert net(image, kernel, noise_std=level).isfinite().all()
    assert caught[0].filename == __file__


def test_inside_it_does_not_warn(net):
    with warnings.catch_warnings(action="error"):
        for level in (0.002, 0.05):
            assert net(camera(40), shake(7), noise_std=level).shape == (40, 40)


@pytest.mark.parametrize("blur", [torch.ones(3, 3, 3), torch.ones(1, 1, 3, 3, 3)])
def test_volumes_are_sent_to_deconvolve(net, blur):
    with pytest.raises(ValueError, match="deconvolve"):
        net(torch.rand(8, 8, 8), blur)

"""The blur of a camera that turns."""

import numpy as np
import pytest
import torch
from references import camera, psnr
from scipy import ndimage
from scipy.spatial.transform import Rotation

from tvtorch import GridBlur, transforms

TIMES = torch.linspace(-1, 1, 15, dtype=torch.float64)[:, None]
PATH = torch.cat([0.02 * TIMES**2, 0.015 * TIMES.sin(), 0.04 * TIMES], 1) + 1e-3


def test_it_is_the_mean_of_the_turned_pictures():
    scene, focal = camera(120)[:90].double(), 100
    centre = np.array([44.5, 59.5])[:, None, None]
    y, x = np.indices(scene.shape) - centre
    pictures = []
    for turn in Rotation.from_rotvec(PATH.numpy()).as_matrix():
        rays = np.tensordot(turn, [x, y, np.full_like(x, focal)], 1)
        pictures.append(
            ndimage.map_coordinates(scene, focal * rays[1::-1] / rays[2] + centre, order=1)
        )
    found, expected = (
        GridBlur.shake(PATH, scene.shape, focal)(scene),
        torch.tensor(np.mean(pictures, 0)),
    )
    assert psnr(found[8:-8, 8:-8], expected[8:-8, 8:-8]) > 50


def test_gradients_reach_the_path():
    scene = camera(24).double()
    assert torch.autograd.gradcheck(
        lambda path: GridBlur.shake(path, (24, 24), 30)(scene),
        PATH.clone().requires_grad_(),
        fast_mode=True,
    )


def test_angles_in_degrees_are_refused():
    with pytest.raises(ValueError, match="Give radians"):
        GridBlur.shake(PATH.rad2deg(), (900, 1200), 1000)


def test_a_random_camera_that_only_rolls_keeps_the_centre_sharp():
    scene = torch.rand(1, 97, 97)
    options = {"shake": 1, "defocus": None, "photons": 1e7, "highlights": 1, "quality": None}
    photo = transforms.RandomCamera(roll=5, **options)(scene)
    errors = (photo - scene)[0].abs()
    assert errors[45:52, 45:52].mean() < 0.7 * errors[:20, :20].mean()
    assert photo[0, :20, :20].std() < 0.8 * photo[0, 44:53, 44:53].std()

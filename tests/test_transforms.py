import pytest
import torch
from references import camera, close, psnr, shake
from torchvision import tv_tensors
from torchvision.transforms import v2

import tvtorch
from tvtorch.transforms import Deconvolve, Denoise, RandomBlur

PICTURE = (255 * camera(32)).byte().repeat(3, 1, 1)


@pytest.mark.parametrize(
    "transform", [Deconvolve(shake(5)), Denoise(gamma=9.0), RandomBlur()], ids=repr
)
@pytest.mark.parametrize(
    "image",
    [
        PICTURE,
        PICTURE.half(),
        tv_tensors.Image(PICTURE),
        tv_tensors.Video(PICTURE[None] / 1),
        v2.ToPILImage()(PICTURE),
    ],
)
def test_images_keep_their_type_and_the_rest_is_left_alone(transform, image):
    boxes = tv_tensors.BoundingBoxes([[1, 2, 5, 6]], format="XYXY", canvas_size=(32, 32))
    rest = {"mask": tv_tensors.Mask(PICTURE[0] > 99), "boxes": boxes, "labels": torch.tensor([3])}
    result, others = transform(image, rest)
    assert type(result) is type(image)
    before, after = v2.ToImage()(image), v2.ToImage()(result)
    assert (after.dtype, after.shape) == (before.dtype, before.shape)
    assert not torch.equal(after, before)
    assert all(others[name] is rest[name] for name in rest)


def test_integers_are_rounded_and_clipped():
    close(
        Deconvolve(shake(5))(PICTURE).float(),
        tvtorch.deconvolve(PICTURE, shake(5)).clamp(0, 255),
        0.51,
    )


def test_random_blur_follows_torchs_seed_and_its_noise_level():
    results = []
    for seed in (1, 1, 2):
        torch.manual_seed(seed)
        results.append(RandomBlur()(PICTURE))
    assert torch.equal(results[0], results[1])
    assert not torch.equal(results[0], results[2])
    noisy = RandomBlur(shake=None, defocus=None, noise_std=0.01)(PICTURE)
    assert psnr(noisy.float(), PICTURE, 255) == pytest.approx(40, abs=0.5)
    with pytest.raises(ValueError, match="least, most"):
        RandomBlur(shake=(9, 3))


def test_random_camera_blurs_light_clips_it_and_compresses():
    image = torch.full((3, 40, 40), 30, dtype=torch.uint8)
    image[:, 18:22, 18:22] = 255
    options = {"shake": None, "defocus": 4.0, "photons": 1e7}
    dim, bright, rough = (
        tvtorch.transforms.RandomCamera(highlights=h, quality=q, **options)(image)
        for h, q in ((1.0, None), (8.0, None), (1.0, 20))
    )
    # The square covers 16 / 50.3 of the disc, which sRGB stores as 155, and not as 102.
    assert abs(int(dim[0, 20, 20]) - 155) <= 2
    assert (bright[0] == 255).sum() > 30
    assert 0 < (rough.float() - dim).abs().mean() < 5

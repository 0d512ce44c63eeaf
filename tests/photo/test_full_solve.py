import pytest
import torch
from references import camera, close, psnr, pure, shake, shoot

from tvtorch import deblur
from tvtorch._photo import full_solve
from tvtorch._photo.blind.estimate import as_estimate

LAMPS = [(30, 40), (70, 100), (100, 25)]


def test_lamps_gain_by_more_iterations_and_only_they_get_them(monkeypatch):
    (sharp, night), (_, day) = shoot(camera(), shake(13), lamps=LAMPS), shoot(camera(), shake(13))
    x, info = deblur(night, shake(13), method="tv", return_info=True)
    assert info.iterations > deblur(day, shake(13), return_info=True)[1].iterations == 100
    monkeypatch.setattr(full_solve, "_MOST", 4)
    assert psnr(x, sharp) > psnr(deblur(night, shake(13), method="tv"), sharp) + 0.3


@pytest.mark.parametrize("tile", [None, 64])
def test_lamps_do_not_change_another_image_of_the_batch(tile):
    ys = torch.stack([shoot(camera(), shake(13), lamps=lamps)[1] for lamps in ((), LAMPS)])[:, None]
    x, info = deblur(ys, shake(13), method="tv", tile=tile, return_info=True)
    for i, y in enumerate(ys):
        alone, own = deblur(y, shake(13), method="tv", tile=tile, return_info=True)
        close(x[i], alone, 2e-4)
        close(info.residuals[: own.iterations, i], own.residuals.flatten(), 1e-5)
    assert (info.residuals[100:, 0] == info.residuals[99, 0]).all()


def test_the_fused_solve_ends_where_the_plain_one_does():
    y = shoot(camera(), shake(13), lamps=LAMPS[:1])[1].double()
    with torch.no_grad():
        x, info = deblur(y, shake(13), method="tv", return_info=True)
        with pure():
            expected, plain = deblur(y, shake(13), method="tv", return_info=True)
    assert info.iterations == plain.iterations
    close(x, expected, 1e-6)


def test_a_brief_draft_serves_the_network_under_a_short_estimate(monkeypatch):
    (sharp, y), blur = shoot(camera(200), shake(13)), as_estimate(shake(13)[None, None])
    x, info = deblur(y, blur, return_info=True)
    assert (info.iterations, deblur(y, blur, method="tv", return_info=True)[1].iterations) == (
        50,
        100,
    )
    monkeypatch.setattr(full_solve, "_SHORT", 11)
    longer, info = deblur(y, blur, return_info=True)
    assert info.iterations == 100
    assert psnr(x, sharp) > psnr(longer, sharp) - 0.1

import torch
from references import camera, psnr, shake, shoot

from tvtorch import deblur
from tvtorch._operators.field import KernelField
from tvtorch._photo import full_solve
from tvtorch._photo.accept import accept
from tvtorch._photo.assessment import assessed
from tvtorch._photo.blind.estimate import as_estimate
from tvtorch._photo.restore import joined, restore


def test_lamps_get_every_iteration():
    y, blur = shoot(camera(), shake(13), lamps=[(30, 40)])[1], as_estimate(shake(13)[None, None])
    assert deblur(y, blur, return_info=True)[1].iterations == 100


def test_a_sky_that_is_blown_out_needs_only_the_brief_draft(monkeypatch):
    (sharp, y), blur = shoot(1.2 * camera(200), shake(13)), as_estimate(shake(13)[None, None])
    x, info = deblur(y, blur, return_info=True)
    assert (y == 1).float().mean() > 0.01
    assert info.iterations == 40
    monkeypatch.setattr(full_solve, "_GROWING", 0)
    assert psnr(x, sharp) > psnr(deblur(y, blur), sharp) - 0.1


def test_a_brief_draft_serves_the_network_under_a_short_estimate(monkeypatch):
    (sharp, y), blur = shoot(0.9 * camera(200), shake(13)), as_estimate(shake(13)[None, None])
    x, info = deblur(y, blur, return_info=True)
    assert (info.iterations, deblur(y, blur, method="tv", return_info=True)[1].iterations) == (
        40,
        100,
    )
    monkeypatch.setattr(full_solve, "_SHORT", 11)
    longer, info = deblur(y, blur, return_info=True)
    assert info.iterations == 100
    assert psnr(x, sharp) > psnr(longer, sharp) - 0.15


def test_in_a_batch_the_residuals_of_a_brief_solve_stay_at_their_last():
    photos = [shoot(0.9 * camera(), shake(13), lamps=lamps)[1] for lamps in ([], [(30, 40)])]
    shot = accept(torch.stack(photos)[:, None], "srgb", None, None, None).shot.under_estimate()
    field = KernelField.uniform(shake(13)[None, None])
    brief, full = (restore(assessed(shot.image_at(i), field), "net", None, False) for i in (0, 1))
    both = joined([brief, full]).residuals
    assert (len(brief.residuals), both.shape) == (40, (100, 2))
    assert both[:, 0].tolist() == [*brief.residuals[:, 0].tolist(), *[brief.residuals[-1, 0]] * 60]
    assert both[:, 1].equal(full.residuals[:, 0])

from references import camera, psnr, shake, shoot

from tvtorch import deblur
from tvtorch._photo import full_solve
from tvtorch._photo.blind.estimate import as_estimate


def test_lamps_get_every_iteration():
    y, blur = shoot(camera(), shake(13), lamps=[(30, 40)])[1], as_estimate(shake(13)[None, None])
    assert deblur(y, blur, return_info=True)[1].iterations == 100


def test_a_brief_draft_serves_the_network_under_a_short_estimate(monkeypatch):
    (sharp, y), blur = shoot(0.9 * camera(200), shake(13)), as_estimate(shake(13)[None, None])
    x, info = deblur(y, blur, return_info=True)
    assert (info.iterations, deblur(y, blur, method="tv", return_info=True)[1].iterations) == (
        50,
        100,
    )
    monkeypatch.setattr(full_solve, "_SHORT", 11)
    longer, info = deblur(y, blur, return_info=True)
    assert info.iterations == 100
    assert psnr(x, sharp) > psnr(longer, sharp) - 0.1

"""The tone curve and the noise that suit a shot's blur."""

import pytest
import torch
from references import camera, close, shake

from tvtorch import Convolution
from tvtorch._operators.field import KernelField
from tvtorch._photo import misfit
from tvtorch._photo.shot import measured
from tvtorch._photo.tone import SRGB, Curve


@pytest.mark.parametrize(("power", "solves"), [(2.4, 1), (1.0, 2)])
def test_other_curves_are_tried_only_if_they_could_win(power, solves, monkeypatch):
    curve, kernel = Curve(power), shake(15, 1)
    y = curve.encode(Convolution(kernel)(curve.decode(0.95 * camera(160))))
    shot = measured((y + 0.002 * torch.randn(y.shape))[None, None], SRGB)
    field, calls, solve = KernelField.uniform(kernel[None, None]), [], misfit.solve_light
    monkeypatch.setattr(misfit, "solve_light", lambda *given: calls.append(1) or solve(*given))
    found = misfit.adapted(shot, field)
    assert len(calls) == solves
    assert float(found.curve.power) == pytest.approx(power, abs=0.3)
    monkeypatch.setattr(misfit, "known_zero", lambda _: False)
    close(misfit.adapted(shot, field).curve.power, found.curve.power, 1e-6)

"""The last resorts of a search for one kernel."""

import pytest
import torch
from references import astronaut, shake

from tvtorch import Convolution
from tvtorch._photo.blind import estimate, search, single
from tvtorch._photo.blind.support import likeness
from tvtorch._photo.shot import measured
from tvtorch._photo.tone import LINEAR, SRGB

LOST = search.Found(torch.ones(1, 1, 1, 1), 1.0, 0.0)


@pytest.fixture
def shot():
    y = Convolution(shake(41).float(), "reflect")(0.9 * astronaut(400)[1])
    return measured((y + 0.003 * torch.randn(y.shape))[None, None], LINEAR)


@torch.no_grad()
def test_a_lost_search_finds_a_long_blur_on_a_small_copy(shot, monkeypatch):
    usual = search._Pyramid.searched
    monkeypatch.setattr(
        search._Pyramid, "searched", lambda self: LOST if self.shot is shot else usual(self)
    )
    assert likeness(search.search(shot, None).kernel, shake(41).float()[None, None]) > 0.85


@pytest.mark.parametrize(("regret", "gain"), [(0.5, 0.8), (0.1, 0.1)])
def test_a_kernel_of_the_copy_that_is_doubtful_or_weak_is_dropped(shot, regret, gain, monkeypatch):
    other = search.Found(shake(9).float()[None, None], regret, gain)
    monkeypatch.setattr(search._Pyramid, "searched", lambda _: LOST)
    monkeypatch.setattr(search._Pyramid, "from_half", lambda _: other)
    assert search.search(shot, None) is LOST


@pytest.mark.parametrize(("gain", "copied"), [(1.0, False), (0.5, True)])
def test_no_copy_is_restored_if_the_other_curve_plainly_shows_the_kernel(
    shot, gain, copied, monkeypatch
):
    other = search.Found(shake(9).float()[None, None], 0.1, gain)
    monkeypatch.setattr(single, "search", lambda one, _: other if one.curve.linear else LOST)
    monkeypatch.setattr(estimate, "stays_sharp", lambda _: False)
    monkeypatch.setattr(estimate, "reduction_needed", lambda *_: 2)
    monkeypatch.setattr(estimate, "_on_copy", lambda *_: None)
    assert (estimate.estimated(shot._replace(curve=SRGB), None, turns=False) is None) == copied

"""When the search for a camera's path stops, and which path it keeps."""

import pytest
import torch
from references import astronaut

from tvtorch._photo.accept import accept
from tvtorch._photo.blind import path_rivals
from tvtorch._photo.blind.network import Step
from tvtorch._photo.blind.patches import halved, patches_of
from tvtorch._photo.blind.path import DEGREE, Paths
from tvtorch._photo.blind.path_steps import Rival


def line(down, across):
    values = torch.zeros(1, 3 * DEGREE + 2)
    values[0, :2], values[0, -1] = torch.tensor([down, across]), 0.1
    return Paths(values)


DOWN, ACROSS, RISING, FALLING = line(3.0, 0), line(0, 3.0), line(2.0, -2), line(2.0, 2)


def patches(side):
    return patches_of(accept(astronaut(240)[1], "linear", None, None, None).shot, 1, 121, side, 0)


@pytest.mark.parametrize(
    ("ends", "kept"),
    [
        pytest.param([(DOWN, 0.2)], 0, id="steady and clear"),
        pytest.param([(DOWN, 1.0), (DOWN, 1.2)], 0, id="steady, doubtful and confirmed"),
        pytest.param([(DOWN, 1.0), (ACROSS, 0.2)], 1, id="steady but wrong"),
        pytest.param([(RISING, 0.4), (FALLING, 0.9), (RISING, 0.2)], 2, id="drifted twice alike"),
        pytest.param(
            [(RISING, 1.0), (FALLING, 1.2), (DOWN, 1.2), (FALLING, 0.8), (DOWN, 1.0)],
            3,
            id="loosened again while that helps",
        ),
    ],
)
def test_starts_are_tried_only_while_the_best_path_is_in_doubt(ends, kept, monkeypatch):
    """The first start is DOWN and two more are ACROSS. Each ends at the next path and regret."""
    one = torch.ones(1, 1, 1, 1)
    rivals = [Rival(path, Step(one, torch.tensor([r]), one, one, one, one)) for path, r in ends]
    left = iter(rivals)
    monkeypatch.setattr(path_rivals, "loosened", lambda path, *_: path)
    monkeypatch.setattr(path_rivals, "refined", lambda *_: next(left))
    assert path_rivals.winner(DOWN, [lambda _: ACROSS] * 2, *patches(80)) is rivals[kept]
    assert next(left, None) is None


def test_each_half_of_the_patches_reaches_every_row_and_column():
    level, places = patches(40)
    halves = [halved(level, places, colour) for colour in range(2)]
    assert torch.equal(torch.cat([own.shot.image for own, _ in halves]), level.shot.image)
    assert torch.equal(torch.cat([own.centres for _, own in halves]), places.centres)
    for _, own in halves:
        assert [len(axis.unique()) for axis in own.centres.T] == [6, 6]


def test_a_few_patches_are_not_halved():
    level, places = patches(80)
    assert halved(level, places, 1)[1] is places

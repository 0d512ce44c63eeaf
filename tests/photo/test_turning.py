"""A camera that turns."""

import pytest
import torch
from PIL import Image, ImageDraw, ImageFont
from references import aligned_psnr, astronaut, camera, close, psnr, rand, shake
from scipy.spatial.transform import Rotation
from torchvision.transforms.functional import pil_to_tensor

import tvtorch
from tvtorch import GridBlur, deblur, kernels
from tvtorch._operators.field import KernelField
from tvtorch._operators.frame import Frame
from tvtorch._photo.accept import accept
from tvtorch._photo.blind import estimate, path_fit, single
from tvtorch._photo.blind import turn as turn_search
from tvtorch._photo.blind.evidence import Evidence, Misfit
from tvtorch._photo.blind.network import Step
from tvtorch._photo.blind.path import DEGREE, Paths, Places
from tvtorch._photo.blind.path_starts import folded
from tvtorch._photo.blind.search import Found
from tvtorch._photo.blind.support import covariances, in_one_window
from tvtorch._photo.blind.sweep import Sweep, is_plain, strongest_sweep
from tvtorch._photo.blind.turn import Turn

TIMES = torch.linspace(-1, 1, 40)[:, None]


def turned(sharp, roll):
    path = TIMES * torch.tensor([0.004, 0.01, roll]) + (TIMES**2 - 1 / 3) * torch.tensor(
        [0.01, 0, 0]
    )
    blur = GridBlur.shake(path, sharp.shape[-2:], 300)
    return blur, (blur(sharp) + 0.003 * torch.randn(sharp.shape)).clamp(0, 1)


def test_a_turn_is_found_and_gives_the_same_picture_when_passed_back():
    sharp = astronaut(400)[1, :288]
    y = turned(sharp, 0.012)[1]
    x, info = deblur(y, encoding="linear", method="tv", return_info=True)
    assert info.grids[0] is info.blur
    even = deblur(y, info.kernel, encoding="linear", method="tv")
    assert aligned_psnr(x, sharp) > max(aligned_psnr(even, sharp) + 1, psnr(y, sharp) + 3)
    close(deblur(y, info.blur, encoding="linear", method="tv"), x, 1e-6)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_turn_serves_although_one_kernel_suits_most_of_the_detail(seed):
    torch.manual_seed(seed)
    y = turned(astronaut(400)[1, :288], 0.012)[1]
    with torch.no_grad():
        assert estimate.estimated(as_shot(y), None, turns=True).grid is not None


@pytest.mark.parametrize(
    ("holds", "trusted", "closer", "lead", "restarted"),
    [
        (True, False, 0.0, 0.2, False),
        (False, True, 0.0, -0.2, False),
        (False, True, 0.25, -0.2, True),
        (False, True, 0.0, 0.2, True),
        (False, False, 0.0, -0.2, True),
    ],
    ids=["a sure path", "a better kernel", "a disputed kernel", "a worse kernel", "both in doubt"],
)
def test_other_paths_are_tried_only_if_neither_the_first_nor_the_kernel_will_do(
    holds, trusted, closer, lead, restarted, monkeypatch
):
    y, asked = turned(astronaut(200)[1], 0.008)[1], []

    def winner(path, restarts, *level):
        asked.append(restarts)
        return turn_search.refined(path, *level, 1)

    monkeypatch.setattr(turn_search, "winner", winner)
    monkeypatch.setattr(turn_search, "holds", lambda *_: holds)
    monkeypatch.setattr(turn_search, "_against", lambda *_: (closer, lead))
    with torch.no_grad():
        turn_search.search_turn(as_shot(y), shake(9)[None, None].float(), trusted, 121)
    assert bool(asked) == restarted


@pytest.mark.parametrize(("unevenness", "serves"), [(1.2, True), (0.0, False)])
def test_the_sharp_middle_of_a_roll_does_not_pass_for_a_sharp_photograph(
    unevenness, serves, monkeypatch
):
    found = Found(kernels.gaussian(2.0)[None, None], 0.2, -0.3, unevenness)
    turn = Turn(Paths(rand(1, 3 * DEGREE + 2).float()), 0.2, 0.8, 0.5)
    monkeypatch.setattr(single, "search", lambda *_: found)
    monkeypatch.setattr(estimate, "search_turn", lambda *_: turn)
    monkeypatch.setattr(estimate, "is_plain", lambda *_: False)
    for witness in ("stays_sharp", "has_sharp_subject", "has_sharp_detail"):
        monkeypatch.setattr(estimate, witness, lambda *_: True)
    estimated = estimate.estimated(as_shot(astronaut(200)[1]), None, turns=True)
    assert (estimated.objection is None) == serves


def swept(sharp, bend=0.0):
    """Lines of about 45 pixels, with a roll of 3.4 degrees."""
    times = torch.linspace(-1, 1, 120)[:, None]
    path = times * torch.tensor([0.03, 0.045, 0.03]) + (times**2 - 1 / 3) * torch.tensor(
        [bend, -bend, 0]
    )
    blur = GridBlur.shake(path, sharp.shape, 400)
    return blur, (blur(0.9 * sharp) + 0.003 * torch.randn(sharp.shape)).clamp(0, 1)


def as_shot(y):
    return accept(y, "linear", None, None, None).shot


def test_the_lines_of_a_sweep_are_those_of_true_rotations():
    y = swept(astronaut(320)[1])[1]
    places = torch.tensor([[0.0, 0], [-90, -90], [-90, 90], [90, -90], [90, 90]])
    rays = torch.cat([places.flip(1), torch.full((5, 1), 400.0)], 1).numpy()
    ends = [Rotation.from_rotvec([0.03 * s, 0.045 * s, 0.03 * s]).apply(rays) for s in (-1, 1)]
    first, last = (torch.tensor(400 * end[:, :2] / end[:, 2:]).flip(1).float() for end in ends)
    lines = strongest_sweep(as_shot(y), 121).lines(places / (160 * 2**0.5))
    close(lines * (lines[0] @ (last - first)[0]).sign(), last - first, 1.5)


def test_neither_a_sharp_scene_nor_stripes_nor_a_curved_path_is_a_sweep():
    sharp = astronaut(320)[1]
    stripes = 0.5 * sharp + 0.4 * (torch.arange(320) % 48 < 24)
    for y in (sharp, stripes, swept(sharp, 0.04)[1]):
        shot = as_shot(y)
        assert not is_plain(strongest_sweep(shot, 121), shot, torch.ones(1, 1, 1, 1), 121)


def test_a_sweep_is_restored_where_the_kernel_is_in_doubt(monkeypatch):
    doubtful = Found(torch.ones(1, 1, 1, 1), 1.0, 0.0)
    monkeypatch.setattr(single, "search", lambda *_: doubtful)
    sharp = astronaut(320)[1]
    y = swept(sharp)[1]
    x, info = deblur(y, encoding="linear", method="tv", return_info=True)
    assert info.grids[0] is info.blur
    assert psnr(x, 0.9 * sharp) > psnr(y, 0.9 * sharp) + 3


def test_a_sweeps_path_spreads_as_its_lines_do():
    shot = as_shot(swept(astronaut(320)[1])[1])
    sweep, places = strongest_sweep(shot, 121), Places(torch.tensor([[-0.4, 0.4], [0.4, -0.4]]))
    own, lines = (covariances(one.kernels(places)) for one in (sweep.path(), sweep))
    close(own, lines, 2, 0.1)


def test_a_bent_roll_is_found_from_the_echo_of_its_ends(monkeypatch):
    monkeypatch.setattr(estimate, "DOUBTFUL", 0)
    monkeypatch.setattr(estimate, "is_plain", lambda *_: False)
    sharp, bend = 0.9 * astronaut(320)[1], torch.tensor([0.008, -0.008, 0])
    path = TIMES * torch.tensor([0.015, 0.025, 0.05]) + (TIMES**2 - 1 / 3) * bend
    y = GridBlur.shake(path, sharp.shape, 400)(sharp) + 0.003 * torch.randn(sharp.shape)
    x = deblur(y.clamp(0, 1), encoding="linear", method="tv")
    assert aligned_psnr(x, sharp) > psnr(y, sharp) + 3


@pytest.mark.parametrize(
    ("length", "gain", "stands"), [(9, 0.7, False), (9, 0.25, True), (30, 0.7, True)]
)
def test_a_sweep_yields_only_if_it_is_short_and_the_path_is_sure(length, gain, stands, monkeypatch):
    sweep = Sweep(length * torch.eye(6, 2) * torch.tensor([1, 0]), 0.2)
    turn = Turn(Paths(rand(1, 3 * DEGREE + 2).float()), 0.3, gain, 0.3)
    monkeypatch.setattr(single, "search", lambda *_: Found(shake(9)[None, None], 0.7, 0.35))
    monkeypatch.setattr(estimate, "strongest_sweep", lambda *_: sweep)
    monkeypatch.setattr(estimate, "is_plain", lambda *_: True)
    monkeypatch.setattr(estimate, "search_turn", lambda *_: turn)
    found = estimate.estimated(as_shot(astronaut(200)[1]), None, turns=True)
    assert torch.equal(found.grid[0, 0], found.grid[-1, -1]) == stands


@pytest.mark.parametrize(
    ("length", "gain", "swept"), [(41, 0.3, True), (41, 0.8, False), (5, 0.3, False)]
)
def test_a_kernel_of_little_regret_may_be_a_sweep_only_if_it_is_long_and_weak(length, gain, swept):
    found = Found(kernels.motion(length)[None, None], 0.3, gain)
    assert estimate._may_be_swept(found) == swept


@pytest.mark.parametrize(
    ("regret", "by_patches", "serves"), [(0.8, -0.2, False), (0.8, 0.2, True), (0.3, -0.2, True)]
)
def test_a_doubtful_kernel_serves_only_if_the_patches_expect_a_gain(
    regret, by_patches, serves, monkeypatch
):
    monkeypatch.setattr(single, "search", lambda *_: Found(shake(9)[None, None], regret, 0.3))
    monkeypatch.setattr(estimate, "is_plain", lambda *_: False)
    monkeypatch.setattr(estimate, "search_turn", lambda *_: Turn(None, 1.2, by_patches, 0))
    found = estimate.estimated(as_shot(astronaut(200)[1]), None, turns=True)
    assert (found.objection is None) == serves


@pytest.mark.parametrize(("by_patches", "serves"), [(-0.1, False), (0.25, True)])
def test_a_path_that_leads_serves_only_if_the_patches_expect_a_gain(
    by_patches, serves, monkeypatch
):
    turn = Turn(Paths(rand(1, 3 * DEGREE + 2).float()), 1.2, by_patches, 0.3)
    monkeypatch.setattr(single, "search", lambda *_: Found(shake(9)[None, None], 0.4, 0.5))
    monkeypatch.setattr(estimate, "search_turn", lambda *_: turn)
    found = estimate.estimated(as_shot(astronaut(200)[1]), None, turns=True)
    assert (found.grid is not None) == serves


@pytest.mark.parametrize(
    ("flat_gain", "gain", "lead", "linear"),
    [
        (0.35, 0.45, 1.0, [False]),
        (0.7, 0.45, 1.0, [False, True]),
        (0.35, 0.45, -0.2, [False, True]),
        (-0.2, 0.45, -0.2, [False]),
    ],
    ids=["a roll", "a better kernel", "no turn", "a worse kernel"],
)
def test_a_turn_is_sought_in_the_values_only_if_none_serves_in_the_light(
    flat_gain, gain, lead, linear, monkeypatch
):
    asked = []

    def search(shot, _):
        return Found(shake(9)[None, None], *((0.5, flat_gain) if shot.curve.linear else (1.1, 0)))

    def search_turn(shot, *_):
        asked.append(shot.curve.linear)
        return Turn(Paths(rand(1, 3 * DEGREE + 2).float()), 0.9, gain, lead)

    monkeypatch.setattr(single, "search", search)
    monkeypatch.setattr(estimate, "search_turn", search_turn)
    monkeypatch.setattr(estimate, "is_plain", lambda *_: False)
    shot = accept(turned(astronaut(200)[1], 0.012)[1], "srgb", None, None, None).shot
    found = estimate.estimated(shot, None, turns=True)
    assert asked == linear
    assert (found.grid is not None) == (lead > 0)


@pytest.mark.parametrize("method", ["tv", "net"])
def test_a_known_turn_is_solved_as_a_grid_in_tiles_and_as_a_function(method):
    sharp = astronaut(128)[1]
    blur, y = turned(sharp, 0.06)
    options = {"encoding": "linear", "method": method}
    x = deblur(y, blur, **options)
    assert psnr(x, sharp) > psnr(y, sharp) + 6
    assert psnr(deblur(y, blur, tile=64, **options), sharp) > psnr(x, sharp) - 0.5
    assert psnr(deblur(y, blur.forward, **options), sharp) > psnr(x, sharp) - 2


def test_a_field_is_its_grid_when_cut_and_when_mirrored():
    x, grid = rand(1, 1, 40, 52), GridBlur(rand(4, 5, 5, 7))
    field = KernelField.on_cells(grid.kernels[None, None], (40, 52))

    def blurred(field, x):
        frame = Frame.padded(tuple(x.shape[-2:]), field.taps, unknown=True)
        return frame.crop(field.patches(frame)(frame.embed(x, "reflect")))

    close(blurred(field, x), grid(x), 1e-12)
    close(blurred(field.mirrored((40, 52)), x.flip(-2, -1).mT).mT.flip(-2, -1), grid(x), 1e-12)
    part = blurred(field.within([range(11, 33), range(20, 52)]), x[..., 11:33, 20:])
    close(part[..., 2:-2, 3:], grid(x)[..., 13:31, 23:], 1e-12)


def test_a_paths_kernels_spread_as_those_of_true_rotations():
    """The corner is 250 pixels away, and the focal length is 400."""
    turn, values = torch.tensor([0.008, -0.012, 0.02]), torch.zeros(1, 3 * DEGREE + 2)
    true = GridBlur.shake(TIMES * turn, (300, 400), 400).kernels
    values[0, :3] = turn * torch.tensor([400, -400, -250]) * TIMES.std(correction=0)
    values[0, -2:] = torch.tensor([(250 / 400) ** 2, 0.05])
    centre = torch.tensor([[(0.5 / true.shape[0] - 0.5) * 300, (0.5 - 0.5 / true.shape[1]) * 400]])
    own = Paths(values).kernels(Places(centre / 250))[0, 0]

    def spread(kernel):
        places = torch.cartesian_prod(*map(torch.arange, kernel.shape)).float()
        return places.T.cov(correction=0, aweights=kernel.flatten())

    close(spread(own), spread(true[0, -1]), 0.3, 0.03)


def test_a_line_is_folded_into_the_hairpin_that_the_patches_show():
    values = torch.zeros(2, 3 * DEGREE + 2)
    values[:, -2:] = torch.tensor([0.4, 0.1])
    values[0, :3] = values[1, 3:6] = torch.tensor([3.0, 3.0, 0.5])
    values[1, :3] = torch.tensor([0.6, -0.6, 0.5])
    line, hairpin = map(Paths, values.split(1))
    places = Places(torch.tensor([[0.0, 0], [-0.5, -0.5], [-0.5, 0.5], [0.5, -0.5], [0.5, 0.5]]))
    shown, regrets = hairpin.kernels(places), torch.zeros(5)
    information = kernels.gaussian(1.0, 7).expand(5, 1, -1, -1)
    step = Step(shown, regrets, regrets, shown, information, regrets)
    evidence = Evidence.of(step, shown, places)

    def error(starts):
        path = path_fit.found(evidence, starts, [line], 1e-3, 0.5)
        own, true = in_one_window([path.kernels(places), shown]).chunk(2)
        return (own - true).norm() / true.norm()

    assert error(folded(line, 12, 0)) < 0.15 < 0.3 < error(line)


def misfit_and_point(phase):
    """The misfit to three patches, and a path with their shifts."""
    places, frequencies = Places(rand(3, 2) - 0.5, 0.7), (rand(7), rand(6))
    shown = Paths(rand(1, 3 * DEGREE + 2)).spectra(places, frequencies)[0]
    evidence = Evidence(places, frequencies, shown, rand(3, 7, 6))
    return Misfit(evidence, phase), rand(1, 3 * DEGREE + 2) / 2, rand(1, 3, 2)


@pytest.mark.parametrize("phase", [0.15, 1.0])
def test_a_paths_equations_have_the_slope_of_its_misfit(phase):
    misfit, values, shifts = misfit_and_point(phase)
    step, moves = 1e-6 * rand(*values.shape), 1e-6 * rand(*shifts.shape)
    before, after = (misfit.costs(Paths(values + s * step), shifts + s * moves) for s in (-1, 1))
    right = misfit.equations(Paths(values), shifts)[..., :-1, -1]
    expected = (right[..., :2] * moves).sum() + (right[..., 2:] * step).sum()
    assert float(before - after) / 4 == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.parametrize("phase", [0.15, 1.0])
def test_a_paths_equations_end_in_its_cost(phase):
    misfit, values, shifts = misfit_and_point(phase)
    cost = misfit.equations(Paths(values), shifts)[..., -1, -1].sum()
    assert float(cost) == pytest.approx(float(misfit.costs(Paths(values), shifts)), rel=1e-6)


def test_a_paths_equations_have_the_curvature_of_its_spectra():
    misfit, values, shifts = misfit_and_point(1.0)
    places, frequencies, _, weights = misfit.evidence
    step = 1e-6 * rand(*values.shape)
    before, after = (Paths(values + s * step).spectra(places, frequencies) for s in (-1, 1))
    curvature = misfit.equations(Paths(values), shifts)[0, :, 2:-1, 2:-1].sum(0)
    expected = (weights * (after - before).abs().square()).sum() / 4
    assert float(step @ curvature @ step.T / expected) == pytest.approx(1, rel=1e-5)


def test_under_a_weak_kernel_a_turn_is_sought_only_if_the_finest_detail_is_blurred(monkeypatch):
    turn = Turn(Paths(rand(1, 3 * DEGREE + 2).float()), 0.9, 0.45, 1.0)
    monkeypatch.setattr(single, "search", lambda *_: Found(shake(9)[None, None], 0.5, 0.1))
    monkeypatch.setattr(estimate, "search_turn", lambda *_: turn)
    monkeypatch.setattr(estimate, "stays_sharp", lambda _: False)
    monkeypatch.setattr(estimate, "has_sharp_subject", lambda _: False)
    y = 0.8 * tvtorch.Convolution(kernels.gaussian(4.0), "reflect")(astronaut(256)[1])
    y[150:240, 60:180] = 0.8 * camera(256)[40:130, 70:190]
    shaken = estimate.estimated(as_shot(turned(y, 0.012)[1]), None, turns=True)
    still = estimate.estimated(as_shot(y + 0.002 * torch.randn(y.shape)), None, turns=True)
    assert shaken.grid is not None
    assert "most of its detail" in still.objection


@pytest.mark.parametrize(
    ("size", "zoom", "length", "angle"),
    [(12, 1, 7, 30), (14, 1, 5, 0), (17, 1, 5, 0), (11, 4, 9, 0)],
)
def test_print_under_a_short_motion_is_restored(size, zoom, length, angle):
    page, words = (
        Image.new("L", (192 // zoom,) * 2, 240),
        "seven quick foxes jump over 19 lazy dogs ",
    )
    for row in range(0, page.height, size + 4):
        text = (2 * words)[row % 23 :]
        ImageDraw.Draw(page).text((2, row), text, font=ImageFont.load_default(size), fill=25)
    sharp = pil_to_tensor(page.resize((192, 192), Image.Resampling.NEAREST))[0] / 255
    y = tvtorch.Convolution(kernels.motion(length, angle), "reflect")(sharp)
    y = y + 0.004 * torch.randn(y.shape)
    assert aligned_psnr(deblur(y, encoding="linear"), sharp) > psnr(y, sharp) + 2

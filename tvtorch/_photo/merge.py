"""A network that mixes the drafts and the shot, at each place and in each octave of detail.

`DeconvNet` is the sharper, but it sees only so far. A long or slightly wrong kernel leaves it wide
ripples, which TV flattens and the shot never had. The weights depend on every constant here.
"""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tvtorch._layers import storage
from tvtorch._net.graphics import likeness_to_steps
from tvtorch._net.unet import zero
from tvtorch._operators.color import from_opponent, to_opponent
from tvtorch._operators.field import KernelField
from tvtorch._photo.drafts import Drafts
from tvtorch._photo.pyramid import doubled, even, resized
from tvtorch._photo.shot import Shot
from tvtorch._photo.weights import packaged
from tvtorch._tensors import channels_last, like

_OCTAVES, _CONDITIONS = 6, 7
# The maps are three planes each of the network's draft, of TV's less that, and of the shot less
# that. Then come the two residuals, the discord and TV's brightness. The last, which are not split
# into bands, are the level, the trust, and how rough each draft is.
_SOURCES, _SIGNS, _LEVELS = 9, 4, 4
# Under an estimate, mixing so many of the finest octaves gains nothing, and can cost faint detail.
_SPARED = 2


class MergeNet(storage.Storable):
    """A U-Net whose octaves share their weights. It gives each source's band a share within ±1."""

    def __init__(self, *, width: int = 24) -> None:
        super().__init__()
        self.width = width
        self.embedding = nn.Sequential(
            nn.Linear(_CONDITIONS, 32), nn.SiLU(), nn.Linear(32, _OCTAVES * 2 * width)
        )
        self.enter = nn.Conv2d(_SOURCES + _SIGNS + _LEVELS, width, 2, 2)
        self.down = nn.Conv2d(width, width, 2, 2)
        self.before, self.after = (nn.Conv2d(width, width, 3, padding=1) for _ in range(2))
        self.head = nn.Conv2d(width, 6, 1)
        zero(self.head)

    def forward(self, maps: Tensor, condition: Tensor, spared: int = 0) -> Tensor:
        """The change to the three planes of the network's draft, in deviations of the noise.

        In the ``spared`` finest octaves, it leaves the brightness as it is.
        """
        falling, rising = self.embedding(condition).view(len(maps), 2, _OCTAVES, -1, 1, 1).unbind(1)
        rest, features = channels_last(maps), None
        octaves = []
        for shift in falling.unbind(1):
            finer = even(rest)
            rest = resized(finer, 0.5)
            bands = (finer - doubled(rest, finer))[:, :-_LEVELS]
            squashed = (bands.abs() + 1).log().copysign(bands)
            own = self.enter(torch.cat([squashed, finer[:, -_LEVELS:]], 1)) + shift
            features = own if features is None else own + self.down(even(features.relu()))
            features = features + self.before(features.relu())
            octaves.append((bands, features))

        coarser = change = None
        for index, (bands, features) in reversed(list(enumerate(octaves))):
            features = features + rising[:, index]
            features = features if coarser is None else features + doubled(coarser, features) / 2
            coarser = features + self.after(features.relu()) if index else features
            own = _mixed(bands, doubled(self.head(coarser.relu()).tanh(), bands))
            own = F.pad(own[:, 1:], (0, 0, 0, 0, 1, 0)) if index < spared else own
            change = own if change is None else own + doubled(change, own)
        assert change is not None
        return change[..., : maps.shape[-2], : maps.shape[-1]]

    def _config(self) -> dict[str, Any]:
        return {"width": self.width}


def merged(shot: Shot, field: KernelField, drafts: Drafts) -> Tensor:
    maps, condition = maps_of(shot, drafts), condition_of(shot, field)
    change = packaged(MergeNet, drafts.net)(maps, condition, _SPARED * shot.blind)
    change = from_opponent(change) * math.sqrt(3) if _in_color(drafts.net) else change[:, :1]
    x = shot.bounded(drafts.net + shot.noise * change.reshape(drafts.net.shape))
    # TV is exact on such a pattern, which no photograph is and the networks have seldom seen.
    return x.lerp(drafts.tv, likeness_to_steps(drafts.tv.mean(1, keepdim=True)))


def maps_of(shot: Shot, drafts: Drafts) -> Tensor:
    net = drafts.net
    given = shot.bounded(shot.image)
    given = given if shot.valid is None else given.where(shot.valid, net)
    sources = net / 2, drafts.tv - net, (given - net) / 2
    signs = 3 * drafts.tv_residual, 3 * drafts.net_residual, 3 * drafts.discord, drafts.tv
    maps = [planes_of(source / shot.noise) for source in sources]
    maps += [_brightness(sign / shot.noise) for sign in signs]
    maps += [2 * _brightness(net.clamp_max(1)) - 1, 2 * _brightness(drafts.trust) - 2]
    maps += [_roughness(_brightness(draft / shot.noise)) for draft in (drafts.tv, net)]
    return torch.cat(maps, 1)


def condition_of(shot: Shot, field: KernelField) -> Tensor:
    values: list[Tensor | float] = [
        (shot.noise / 0.008).log(),
        shot.contrast.log(),
        field.peak().mean(1).log() / 2 + 2,
        field.spread().mean(1).log1p() / 2 - 2,
        shot.step > 0,
        float(shot.blind),
        float(field.varies),
    ]
    count, channels = shot.image.shape[:2]
    rows = torch.stack([like(value, shot.image).flatten().expand(count) for value in values], 1)
    return rows.clamp(-2, 2).repeat_interleave(1 if _in_color(shot.image) else channels, 0)


def planes_of(image: Tensor) -> Tensor:
    """The brightness and two colour differences. Other channels than RGB's count as grey images."""
    if _in_color(image):
        return to_opponent(image) / math.sqrt(3)
    return F.pad(_brightness(image), (0, 0, 0, 0, 0, 2))


def _brightness(image: Tensor) -> Tensor:
    return image.mean(1, keepdim=True) if _in_color(image) else image.flatten(0, 1)[:, None]


def _roughness(image: Tensor) -> Tensor:
    padded = F.pad(image, (0, 1, 0, 1), "replicate")
    squares = (padded[..., 1:, :-1] - image).square() + (padded[..., :-1, 1:] - image).square()
    return (squares + 0.001).log() / 4


def _in_color(image: Tensor) -> bool:
    return image.shape[1] == 3


def _mixed(bands: Tensor, shares: Tensor) -> Tensor:
    """Each source has one share for its brightness, and one for its colour."""
    sources = bands[:, :_SOURCES].unflatten(1, (3, 3)).unbind(1)
    pairs = shares.unflatten(1, (3, 2)).unbind(1)
    net, tv, given = (
        source * pair[:, [0, 1, 1]] for source, pair in zip(sources, pairs, strict=True)
    )
    return tv.add(net + given, alpha=2)

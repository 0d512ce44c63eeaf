"""A network that looks at a quick solve, and tells where it has spoilt the shot.

The weights depend on every constant of the clues, and on those of the trial.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tvtorch._layers import storage
from tvtorch._operators.field import KernelField
from tvtorch._operators.filters import box_mean
from tvtorch._photo.shot import Shot
from tvtorch._photo.trial import Trial
from tvtorch._tensors import asinh, channels_last

# The side of the squares that are judged, and that of the coarsest features' squares.
CELL, _COARSEST = 4, 16
_CLUES = 11
# The network has learnt from small kernels, so a wider one counts as having this variance.
_MOST_VARIANCE = 150.0


class JudgeNet(storage.Storable):
    """From clues to each cell's log odds of being better as it was, weighted by the stakes."""

    def __init__(self, *, width: int = 32) -> None:
        super().__init__()
        self.width = width
        self.enter = nn.Conv2d(_CLUES, width, 4, 2, 1)
        self.fine = nn.Conv2d(width, width, 1)
        self.downs = nn.ModuleList(nn.Conv2d(width, width, 2, 2) for _ in range(3))
        self.before, self.after = (
            nn.ModuleList(nn.Conv2d(width, width, 3, padding=1) for _ in range(3)) for _ in range(2)
        )
        self.head = nn.Conv2d(width, 1, 1)

    def forward(self, clues: Tensor) -> Tensor:
        height, width = clues.shape[-2:]
        clues = F.pad(clues, [0, -width % _COARSEST, 0, -height % _COARSEST], "replicate")
        features = self.enter(channels_last(clues)).relu()
        features, levels = self.fine(features).relu(), []
        for down, layer in zip(self.downs, self.before, strict=True):
            features = down(features)
            features = features + layer(features.relu())
            levels.append(features)
        for level, layer in zip(reversed(levels), self.after, strict=True):
            if level is not features:
                features = level + F.interpolate(features, level.shape[-2:], mode="bilinear")
            features = features + layer(features.relu())
        return self.head(features.relu())[..., : -(-height // CELL), : -(-width // CELL)]

    def both_ways(self, clues: Tensor) -> Tensor:
        """The mean with the odds of the mirror image, which has less of the network's noise."""
        height, width = clues.shape[-2:]
        whole = F.pad(clues, [0, -width % CELL, 0, -height % CELL], "replicate")
        return (self(clues) + self(whole.flip(-2, -1).mT).mT.flip(-2, -1)) / 2

    def _config(self) -> dict[str, Any]:
        return {"width": self.width}


def clues_of(shot: Shot, field: KernelField, trial: Trial) -> Tensor:
    """Most are relative to the local contrast, so a faint subject looks as a bold one does."""
    light, y, x, residual, cost = trial
    again = light.frame.crop(light.blur(light.frame.embed(y)))
    mean = box_mean(y, 2)
    contrast = (box_mean((y - mean).square() + 0.25 * (x - y).square(), 4) + 1).sqrt()
    relative = [y - mean, x - box_mean(x, 2), x - y, (y - again) / 2]
    peak, spread = (value[..., None, None] for value in (field.peak(), field.spread()))
    clues = [
        *(asinh(v / contrast) for v in relative),
        asinh(residual),
        asinh(cost),
        contrast.log() - 1,
        2 * shot.clipped,
        asinh((box_mean(light.frame.crop(light.x), 1) - 1).clamp_min(0).sqrt()),
        peak.log().expand_as(y) / 2 + 2,
        spread.clamp(0, _MOST_VARIANCE).log1p().expand_as(y) / 2 - 1.5,
    ]
    return torch.cat(clues, 1)

"""Whether a shot, or its subject, is sharp already."""

import torch.nn.functional as F
from torch import Tensor

from tvtorch._photo.blind.level import Level
from tvtorch._photo.blind.patches import patches_of
from tvtorch._photo.blind.support import covariance
from tvtorch._photo.pyramid import RATIO, reduced
from tvtorch._photo.regions import cropped, telling_regions
from tvtorch._photo.shot import Shot, stacked
from tvtorch._photo.unexplained import fine_detail
from tvtorch._tensors import like

_PIXELS = 70_000
# A subject is found in blocks of this side, and fills at most this share of them. So many are
# tested, and a sharp one keeps this much of its kernel in one pixel.
_BLOCK, _SUBJECT, _MOST_BLOCKS, _SHARP_PEAK = 24, 0.1, 16, 0.6
# A patch's side, and the mean peak of sharp patches' kernels. Shaken ones have about 0.15.
_PATCH, _MEAN_PEAK = 80, 0.42
# The most area that a shake's kernel has, over its deviation: as a rule, and through a soft lens.
_THICKEST, _THICKEST_IF_SOFT = 11, 22
# The same over its variance. That of a disc is 6.3, and that of a Gaussian 8.5.
_FULLEST = 4.5


def stays_sharp(shot: Shot) -> bool:
    """Whether the steps do not leave a single pixel. A wide blur shows only at a coarse level."""
    scales = [RATIO**level for level in (6, 3) if RATIO**level * min(shot.image.shape[-2:]) > 64]
    for scale in [*scales, 1]:
        regions = telling_regions(reduced(shot, scale), 192, _PIXELS)
        step = Level(regions, scale, round(13 / scale)).advanced(shot.image.new_ones(1, 1, 1, 1), 3)
        if step.kernel.max() < (0.85 if scale == 1 else 0.6):
            return False
    return True


def has_sharp_subject(shot: Shot) -> bool:
    """Whether most of the finest detail lies in a few blocks, where the steps keep one pixel."""
    detail = F.avg_pool2d(_detail_without_lamps(shot), _BLOCK, ceil_mode=True)[0, 0]
    ranked, order = detail.flatten().sort(descending=True)
    count = int((ranked.cumsum(0) < 0.5 * ranked.sum()).sum()) + 1
    if count > _SUBJECT * len(ranked) or min(shot.image.shape[-2:]) < 2 * _BLOCK:
        return False
    regions = []
    for index in order[:count][:_MOST_BLOCKS].tolist():
        places = zip(divmod(index, detail.shape[1]), shot.image.shape[-2:], strict=True)
        top, left = (min(max(_BLOCK * i - _BLOCK // 2, 0), n - 2 * _BLOCK) for i, n in places)
        regions.append(
            cropped(shot, (range(top, top + 2 * _BLOCK), range(left, left + 2 * _BLOCK)))
        )
    step = Level(stacked(regions), 1, 13).advanced(shot.image.new_ones(1, 1, 1, 1), 3)
    return bool(step.kernel.max() > _SHARP_PEAK)


def has_sharp_detail(shot: Shot, widest: int) -> bool:
    """Whether the patches with the finest detail keep one pixel, wherever in the frame they lie."""
    level, _ = patches_of(shot, 1, widest, _PATCH, 0)
    detail = _detail_without_lamps(level.shot).sum((1, 2, 3))
    peaks = level.advanced(detail.new_ones(len(detail), 1, 1, 1), 4).kernel.amax((1, 2, 3))
    return bool(detail @ peaks > _MEAN_PEAK * detail.sum())


def is_haze(kernel: Tensor) -> bool:
    """Whether it is too thick for a path, as the kernel of a soft background is."""
    return _area(kernel) > _THICKEST * float(covariance(kernel).trace().sqrt())


def is_path(kernel: Tensor) -> bool:
    """Whether it may be a shake's, if a soft one. Defocus of any size fills its outline."""
    variance = float(covariance(kernel).trace())
    return _area(kernel) < min(_FULLEST * variance, _THICKEST_IF_SOFT * variance**0.5)


def _area(kernel: Tensor) -> float:
    """That of an even kernel with the same entropy."""
    return float((-kernel.xlogy(kernel).sum()).exp())


def _detail_without_lamps(shot: Shot) -> Tensor:
    """Their trails look sharp too."""
    bright = F.max_pool2d(like(shot.clipped | (shot.image > 0.8), shot.image), 8, ceil_mode=True)
    near = F.interpolate(F.max_pool2d(bright, 3, 1, 1), shot.image.shape[-2:])
    return fine_detail(shot) * (1 - near)

"""No image shows where its kernel's centre was, so an estimate is scored at its best shift."""

import torch
import torch.nn.functional as F
from torch import Tensor

from tvtorch._operators.spectra import fast_length, laplacian, transfer


def aligned(sharp: Tensor, estimate: Tensor, truth: Tensor) -> Tensor:
    """Square ``(B, C, H, W)`` images, moved to where restoring with the estimates puts them."""
    shape = (fast_length(max(*estimate.shape[-2:], *truth.shape[-2:]) + 12),) * 2
    cross = transfer(estimate, shape) * transfer(truth, shape).conj()
    shift = peaks(cross * (-laplacian(truth, shape, (1, 1))).exp())
    moves = torch.eye(2, 3, device=shift.device).repeat(len(shift), 1, 1)
    moves[:, :, 2] = 2 * shift.flip(1) / sharp.shape[-1]
    grid = F.affine_grid(moves, list(sharp.shape), align_corners=False)
    return F.grid_sample(sharp, grid, "bicubic", "border", align_corners=False)


def peaks(cross: Tensor) -> Tensor:
    """Where each correlation peaks, as ``(B, 2)``, from its half spectrum."""
    side = cross.shape[-2]
    logs = torch.fft.irfft2(cross, (side, side)).clamp_min(1e-9).log()
    highest, found = logs.flatten(1).argmax(1, keepdim=True), []
    for axis, at in ((-2, highest // side), (-1, highest % side)):
        before, top, after = (logs.roll(d, axis).flatten(1).gather(1, highest) for d in (1, 0, -1))
        offset = 0.5 * (before - after) / (before - 2 * top + after).clamp_max(-1e-9)
        found.append((at + side // 2) % side - side // 2 + offset)
    return torch.cat(found, 1)

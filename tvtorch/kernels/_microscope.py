"""A microscope's PSF, by the scalar model of Gibson and Lanni."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from tvtorch.kernels._optics import hankel, pixel_means, quadrature
from tvtorch.kernels._sampling import check_size, number, pixel_offsets

_FOCUS_TRIALS = 257
# A voxel's side over the resolution along it. Beyond these, the spacing has to be in another unit:
# the PSF would be flat over any kernel, or lie deep inside one voxel.
_FINEST, _COARSEST = 1e-3, 40.0
# Planes are read off in groups of so many values, which bounds the memory.
_MOST_AT_ONCE = 2**21


def microscope(
    shape: Sequence[int],
    *,
    spacing: Sequence[Tensor | float] | Tensor | float,
    wavelength: Tensor | float,
    aperture: Tensor | float,
    immersion: Tensor | float = 1.515,
    sample: Tensor | float | None = None,
    depth: Tensor | float = 0.0,
    pinhole: Tensor | float | None = None,
    excitation: Tensor | float | None = None,
    oversampling: int = 3,
) -> Tensor:
    """A widefield or confocal PSF. Lengths are in micrometres, and tensors get gradients.

    With ``s = aperture · ρ``, the amplitude is ``∫ J₀(k s r) exp(i k W) ρ dρ`` over the pupil, for
    ``W = depth √(sample² - s²) - (z + focus) √(immersion² - s²)``. The focus is where the axis is
    brightest, so the kernel is centred. Slices run from the coverslip into the sample.

    Args:
        shape: ``(d, h, w)``, or ``(h, w)`` for the plane in focus.
        spacing: A voxel's length along each of those axes, or one for all.
        wavelength: That of the emitted light, in a vacuum.
        aperture: The objective's NA.
        immersion: The refractive index between the objective and the coverslip.
        sample: That of the sample. By default it is the immersion's, and depth then has no effect.
        depth: How far the point lies beyond the coverslip.
        pinhole: For a confocal PSF, the pinhole's diameter in Airy units, which may be 0.
        excitation: The wavelength of a confocal's laser. By default it is the emitted one.
        oversampling: Average each pixel over this many points each way.

    Examples:
        >>> optics = {"spacing": (0.3, 0.1, 0.1), "wavelength": 0.5, "aperture": 1.3}
        >>> psf = tvtorch.kernels.microscope((9, 21, 21), **optics)
        >>> psf.shape, int(psf.argmax()) == psf.numel() // 2
        (torch.Size([9, 21, 21]), True)
    """
    given: Any = spacing
    several = isinstance(spacing, Sequence) or getattr(spacing, "ndim", 0) > 0
    steps = list(given) if several else [given] * len(shape)
    if len(shape) not in (2, 3) or len(steps) != len(shape):
        raise ValueError(
            f"shape is {tuple(shape)}, and spacing {spacing}. Give two or three sides, with a "
            "length for each."
        )
    *_, step, down, across = (number("spacing", value) for value in (1, *steps))
    check_size(shape)
    emitted, na, outer = (
        number("wavelength", wavelength),
        number("aperture", aperture),
        number("immersion", immersion),
    )
    inner = outer if sample is None else number("sample", sample)
    deep = torch.as_tensor(depth).to(na)
    if not 0.1 < emitted < 20:
        raise ValueError(f"wavelength is {wavelength}. Give micrometres, such as 0.52 for green.")
    if na > outer:
        raise ValueError(f"aperture is {aperture}, above the immersion's index. Correct one.")
    if not 0 <= deep < math.inf or (pinhole is not None and not 0 <= pinhole < math.inf):
        raise ValueError(f"depth is {depth}, and pinhole {pinhole}. Give numbers of 0 or more.")
    if excitation is not None and pinhole is None:
        raise ValueError("excitation is for a confocal PSF. Give its pinhole too, such as 1.")
    ratios = [down * na / emitted, across * na / emitted]
    ratios += [step * na * na / (emitted * outer)] * (len(shape) == 3 and shape[0] > 1)
    if not all(_FINEST < ratio < _COARSEST for ratio in ratios):
        raise ValueError(
            f"spacing is {spacing}, and these optics resolve about {(emitted / na).item() / 2:.2g} "
            "micrometres. Give micrometres, such as 0.1 for 100 nm."
        )
    planes = step * pixel_offsets(shape[0] if len(shape) == 3 else 1, na)
    optics = na, outer, inner, deep

    # The profile is found on a fine line, and is read off it for each pixel.
    opening = 0.0 if pinhole is None else 0.61 * torch.as_tensor(pinhole).to(na) * emitted / na
    fine = 2.0 ** math.floor(math.log2((emitted / na).item() / 40))
    reach = math.hypot(down.item() * (shape[-2] + 1), across.item() * (shape[-1] + 1)) / 2
    reach += torch.as_tensor(opening).item()
    check_size([len(planes), 1, reach / fine])
    line = fine * torch.arange(int(reach / fine) + 3, dtype=torch.float64, device=na.device)
    profile = _intensity(line, planes, emitted, *optics)
    if pinhole is not None:
        laser = emitted if excitation is None else number("excitation", excitation)
        profile = _through_pinhole(profile, line, opening) * _intensity(
            line, planes, laser, *optics
        )
    groups = [
        pixel_means(
            partial(_read_off, part), shape[-2:], oversampling, na, (down / fine, across / fine)
        )
        for part in profile.split(max(_MOST_AT_ONCE // (shape[-2] * shape[-1]), 1))
    ]
    total = sum(group.sum() for group in groups)
    return torch.cat([(group / total).float() for group in groups]).view(*shape)


def _intensity(
    line: Tensor,
    planes: Tensor,
    wavelength: Tensor,
    na: Tensor,
    outer: Tensor,
    inner: Tensor,
    depth: Tensor,
) -> Tensor:
    """``(planes, radii)``."""
    k = 2 * math.pi / wavelength
    turning = k * (na * line[-1] + outer * (planes.abs().max() + depth))
    nodes, weights = quadrature(turning.item(), na)
    sines = na * nodes
    # Beyond the critical angle the root is imaginary, and the wave dies away with depth.
    in_oil, in_sample = ((n * n - sines.square() + 1e-12j).sqrt() for n in (outer, inner))

    def pupil(z: Tensor) -> Tensor:
        return torch.exp(1j * k * (depth * in_sample - z[:, None] * in_oil)) * nodes * weights

    focus = depth * outer / inner
    if depth.item() > 0:
        focus = _brightest(lambda z: pupil(z).sum(1).abs().square(), focus, depth, wavelength)
    field = hankel(pupil(planes + focus), k * sines, line)
    return field.real.square() + field.imag.square()


def _brightest(
    axial: Callable[[Tensor], Tensor], paraxial: Tensor, depth: Tensor, wavelength: Tensor
) -> Tensor:
    """A search, and then Newton's steps, through which the gradient passes."""
    span = (paraxial - depth).abs().item() * 2 + wavelength.item()
    trials = paraxial.detach() + span * torch.linspace(-1, 1, _FOCUS_TRIALS).to(paraxial)
    focus, gap = trials[axial(trials).argmax()], wavelength.item() / 200
    for _ in range(3):
        before, here, after = axial(focus + gap * paraxial.new_tensor([-1, 0, 1]))
        focus = focus + gap * (before - after) / (2 * (before - 2 * here + after))
    return focus


def _through_pinhole(profile: Tensor, line: Tensor, opening: Tensor | float) -> Tensor:
    """The mean over a disc of this radius, about each point of the line."""
    nodes, weights = quadrature(0, line)
    angles = (torch.arange(24).to(line) + 0.5) * (math.pi / 24)
    rings, total = (opening * nodes)[:, None], torch.zeros_like(profile)
    for ring, weight in zip(rings, nodes * weights, strict=True):
        squares = line[:, None].square() + ring.square() + 2 * line[:, None] * ring * angles.cos()
        total = total + weight * _read_off(profile, (squares + 1e-18).sqrt() / line[1]).mean(-1)
    return total


def _read_off(profile: Tensor, places: Tensor) -> Tensor:
    """Linear interpolation along the last axis."""
    below = places.floor().long().clamp_max(profile.shape[1] - 2)
    return profile[:, below].lerp(profile[:, below + 1], (places - below).clamp_max(1))

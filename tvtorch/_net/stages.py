"""The loop with a learned prior in the place of TV's prox.

Trained weights depend on every constant here, so none is shared with the rules of `deconvolve`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import torch
from torch import Tensor

from tvtorch._admm.loop import Iterate, Solve, Stage, begin, finish, run
from tvtorch._admm.solves.choice import SplitTerm, choose_solve
from tvtorch._admm.solves.varying import VaryingSolves
from tvtorch._admm.steps import StepFactory
from tvtorch._backends import choice
from tvtorch._net.convolution import KERNELS
from tvtorch._net.prior import THRESHOLD, FusedPrior, Network, Prior
from tvtorch._operators.convolution import Circulant
from tvtorch._operators.differences import Differences
from tvtorch._operators.field import KernelField
from tvtorch._operators.frame import Frame
from tvtorch._operators.spectra import fast_length, laplacian, power, transfer
from tvtorch._tensors import along, like

# How many numbers describe a problem to the networks.
DESCRIPTORS = 12
_WARM_UP = 12
_WARM_PENALTY = 0.1
_TAPER = 20
# The conjugate gradients of each solve under a blur that varies: in the warm-up, and after it.
_WARM_STEPS, _STEPS = 1, 3

# From a kernel, the `_correlations` of a fit, rho and the condition: a better kernel.
KernelUpdate = Callable[[Tensor, Tensor, int, Tensor, Tensor], Tensor]


def restore_planes(
    y: Tensor,
    kernel: Tensor,
    sigma: Tensor,
    embed: Callable[[Tensor], Tensor],
    networks: Sequence[Network],
    penalties: Callable[[Tensor], Tensor],
    correctors: Mapping[int, KernelUpdate],
    varying: KernelField | None = None,
) -> Tensor:
    """Restore ``(B, 1, H, W)`` planes, of mean 0 and usual contrast, under the unknown boundary.

    A few TV iterations fill in the margin, at little cost. Each stage after them has a network for
    its prox, and a data term of penalty 1, whose rhs is simply ``y`` wherever that was seen.
    ``correctors`` holds, by a stage's index, what corrects the kernel after that stage. With a
    ``varying`` blur, the kernel only describes it to the networks.
    """
    frame = _frame(y, kernel)
    y, seen = frame.embed(y), frame.place(y.new_ones(1, 1, 1, 1))
    factory, differences = StepFactory(y), Differences(y, (1, 1), frame.shape)
    rho = 0.02 * (sigma / 0.01) ** 1.45

    variation = factory.variation(differences, like(THRESHOLD, y), "isotropic")
    terms = [variation, factory.data("gaussian", y, seen / _WARM_PENALTY)]

    def solves_for(kernel: Tensor) -> "Callable[[Tensor], Solve]":  # Dynamo cannot evaluate it.
        prior, data = SplitTerm(differences, terms[0]), SplitTerm(Circulant(kernel), terms[1])
        chosen = choose_solve([prior, data], factory)
        return lambda penalty: chosen([prior._replace(penalty=penalty), data])

    if varying is None:
        solve_with = solves_for(kernel)
        solve = solve_with(rho / _WARM_PENALTY)
    else:
        solves = VaryingSolves(factory.varying(varying, frame), y)
        solve_with, solve = partial(solves, steps=_STEPS), solves(rho / _WARM_PENALTY, _WARM_STEPS)
    warm = run([Stage(solve, terms, like(1.8, y))] * _WARM_UP, begin(y, terms, [y, y]))

    blurred = solve(warm.rhs_parts, warm.x)[1][1]
    misfit = _residual_powers((y - blurred) * seen / sigma, math.prod(frame.image), kernel, rho)
    condition = embed(
        torch.cat([describe(power(transfer(kernel, (64, 64))), sigma, rho), misfit], 1)
    )
    factors = like(penalties(condition), y).exp()[..., None, None, None].unbind(1)
    data, unit = factory.data("gaussian", y, seen), 0.1 * (sigma / 0.01) ** 0.4
    iterate = Iterate(
        warm.x, [(variation.dual(warm.states[0]) / 2,), warm.states[1]], warm.rhs_parts
    )
    fused = factory.fused and not choice.recorded(y) and choice.fused(y, KERNELS)
    term = FusedPrior if fused else Prior
    for index, (network, factor) in enumerate(zip(networks, factors, strict=True)):
        prior = term(network, differences, condition, unit, seen)
        stage = Stage(solve, [prior, data], like(1.0, y))
        iterate = run([stage], iterate)
        solve = solve_with(2 * rho * factor)
        if index in correctors:
            x, (_, blurred) = solve(iterate.rhs_parts, iterate.x)
            correlations = _correlations((y - blurred) / sigma, x / sigma, frame)
            kernel = correctors[index](kernel, *correlations, rho, condition)
            solve_with = solves_for(kernel)
            solve = solve_with(2 * rho * factor)
    return frame.crop(finish(stage._replace(solve=solve), iterate))


def _frame(y: Tensor, kernel: Tensor) -> Frame:
    """The image in the middle of a margin, all of which the prior covers."""
    image = tuple(y.shape[-2:])
    shape = tuple(
        fast_length(n + max(k, 9) - 1) for n, k in zip(image, kernel.shape[-2:], strict=True)
    )
    origin = tuple((side - n) // 2 for side, n in zip(shape, image, strict=True))
    return Frame(image, shape, origin, shape)


def describe(gain: Tensor, sigma: Tensor, rho: Tensor) -> Tensor:
    """Six numbers on each problem: the noise, and which frequencies ``|K|²`` lets through."""
    side = gain.shape[-2]
    passed = gain / (gain + rho * laplacian(rho, (side, side), (1, 1)))
    angles = like(torch.arange(side, device=sigma.device), sigma) * (2 * math.pi / side)
    down, across = angles[:, None], angles[: side // 2 + 1]
    waves = [(a * down + b * across).cos() for a, b in ((0, 0), (1, 0), (0, 1), (1, 1), (1, -1))]
    moments = 4 * (passed * torch.stack(waves)).mean((-2, -1))
    return torch.cat([(sigma / 0.01).log().flatten(1), moments], 1)


def _residual_powers(residual: Tensor, pixels: int, kernel: Tensor, rho: Tensor) -> Tensor:
    """Six more: the power of TV's residual in some bands, against that of the stated noise.

    Where the blur lets nothing through, it shows the true noise and the errors of the kernel.
    """
    shape = tuple(residual.shape[-2:])
    blocked, fineness = 1 - _passband(kernel, rho, shape), laplacian(rho, shape, (1, 1))
    weights = torch.cat([blocked.square(), blocked**32], 1).flatten(2)
    bands = torch.stack([(-reach * fineness).exp().flatten() for reach in (0, 1, 4)], 1)
    powers = power(torch.fft.rfft2(residual)) / pixels, blocked.square()
    found, expected = (((weights * p.flatten(2)) @ bands) / len(bands) + 2e-4 for p in powers)
    return 2 * (found / expected + 0.05).log().flatten(1)


def _correlations(residual: Tensor, x: Tensor, frame: Frame) -> tuple[Tensor, int]:
    """The residual's mean correlations with ``x`` and itself, and how many pixels they rest on.

    The border is faded out, since its residual comes mostly from guessing the margin.
    """
    pixels = 1
    for axis, side, origin in zip((-2, -1), frame.image, frame.origin, strict=True):
        taper = max(min(_TAPER, side // 4), 1)
        places = like(torch.arange(frame.shape[axis], device=x.device), x) - origin + 0.5
        window = (torch.minimum(places, side - places) / taper).clamp(0, 1)
        residual, pixels = residual * along(window, axis), pixels * max(side - taper, 1)
    spectra = torch.fft.rfft2(torch.cat([x, residual], 1))
    return torch.fft.irfft2(spectra[:, 1:] * spectra.conj(), frame.shape) / pixels, pixels


def _passband(kernel: Tensor, rho: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The share of each frequency that a solve takes from the data."""
    gain = power(transfer(kernel, shape))
    return gain / (gain + rho * laplacian(rho, shape, (1, 1)))

"""`Filters`, a convex prior that trains."""

import itertools
import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tvtorch._admm.solves.choice import SplitTerm
from tvtorch._admm.terms.plain import Huber
from tvtorch._files import PathLike
from tvtorch._layers import storage
from tvtorch._layers.freezing import as_parameters
from tvtorch._operators.bank import Bank
from tvtorch._operators.boundary import pad_to
from tvtorch._tensors import check_count, last, like, may_need_gradients
from tvtorch.priors._base import Evidence, Prior, Setting

_WEIGHTS = Path(__file__).with_name("filters.safetensors")
# A step of 1 in a parameter moves a tap or an exponent by this much, so that the learning rate
# which suits the logarithms suits them too.
_TAP_RATE, _EXPONENT_RATE = 0.15, 0.2
# The untrained prior is about as strong as TV, with a knee below a usual noise.
_THRESHOLD, _KNEE = 0.25, 0.005
_GROUP = 4
# Colour differences are smoother than brightness, and start with so many times its weight.
_CHROMA = 3.0
# With this further power of the noise, filters trained at one level serve best at the others.
_NOISE_POWER = 0.45
# The gamma at which the rule changes nothing: that of a shaken photograph at 1% noise.
_USUAL_GAMMA = 0.001


class FilterRule(nn.Module):
    """Powers by which the prior follows the problem. Only the packaged filters' recipe learns them.

    ``gamma`` has those of the noise, the sharpness, the sampling and the frames, by which the
    automatic gamma differs from TV's. The others are powers of gamma, in each threshold and knee.
    """

    gamma: Tensor
    thresholds: Tensor
    knees: Tensor

    def __init__(self, shape: torch.Size) -> None:
        super().__init__()
        for name, size in (("gamma", (4,)), ("thresholds", shape), ("knees", shape)):
            self.register_buffer(name, torch.zeros(size))
        self.gamma[0] = _NOISE_POWER / _EXPONENT_RATE


class Filters(storage.Storable):
    """A bank of filters with thresholds: the prior ``gamma Σᵢ tᵢ · huber(‖fᵢ ∗ x‖)``.

    It is convex, so a solve with it has a true minimum, and its solve is one division by FFT. The
    filters start as the slowest cosines, and always sum to 0. All parameters train at the rate of
    a layer's gamma and rho.

    Args:
        count: The number of filters.
        size: Their side, or a side for each axis. Filters with two axes act on a volume along each
            of its three planes.
        channels: With more than 1, an image of so many channels is filtered as its brightness and
            its colour differences, which have thresholds of their own. Other images are grey.
        group: So many filters in a row share one norm, as the two differences of TV do. By
            default it is 4, or the greatest factor of 4 that divides the count.
        ndim: The number of axes, where ``size`` is one number.

    Examples:
        >>> layer = tvtorch.ADMM(tvtorch.kernels.disk(2), tvtorch.priors.Filters(), iterations=5)
        >>> layer(torch.rand(2, 1, 32, 32)).square().mean().backward()
        >>> layer.prior.filters.shape, layer.prior.taps.grad is not None
        (torch.Size([8, 3, 3]), True)
    """

    def __init__(
        self,
        count: int = 8,
        size: int | Sequence[int] = 3,
        *,
        channels: int = 1,
        group: int | None = None,
        ndim: int = 2,
    ) -> None:
        super().__init__()
        self.size = tuple(size) if isinstance(size, Sequence) else (size,) * ndim
        check_count("count", count)
        group = math.gcd(count, _GROUP) if group is None else group
        for name, value in (("channels", channels), ("group", group)):
            check_count(name, value)
        for side in self.size:
            check_count("size", side)
        if len(self.size) not in (1, 2, 3) or math.prod(self.size) < 2 or count % group:
            raise ValueError(
                f"size is {size}, count {count} and group {group}. Give one to three sides, with "
                "two taps or more, and a count that is a multiple of the group."
            )
        self.count, self.channels, self.group = count, channels, group
        self.taps = nn.Parameter(_cosines(count, self.size) / _TAP_RATE)
        # The columns are for a grey image and, with channels, for brightness and for colour.
        first = torch.tensor([1.0, 1.0, _CHROMA][: 3 if channels > 1 else 1])
        first = first.expand(count // group, -1) * math.sqrt(8 * group / count)
        self.log_threshold = nn.Parameter((_THRESHOLD * first).log())
        self.log_knee = nn.Parameter(torch.full(first.shape, math.log(_KNEE)))
        self.rule = FilterRule(first.shape)

    @classmethod
    def pretrained(cls, path: PathLike | None = None) -> "Filters":
        """The filters of ``prior="filters"``, for grey and RGB images, or those in this file."""
        return storage.load(_WEIGHTS if path is None else path, cls)

    @property
    def filters(self) -> Tensor:
        """``(count, ...)``. A filter's length sets its share of rho, and not its weight."""
        taps = like(self.taps, self.taps).flatten(1) * _TAP_RATE
        return (taps - taps.mean(1, keepdim=True)).view(self.taps.shape)

    def _learn_rule(self) -> "Filters":
        """Let the rule learn too, which takes many noise levels and cameras."""
        if not self.rule.thresholds.any():  # A minimum follows the noise much as TV's does.
            self.rule.gamma.zero_()
        as_parameters(self.rule)
        return self

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self._config().items())

    def _config(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("count", "size", "channels", "group")}


class FilterPrior(Prior):
    name, iterations, stiffness, reach = "filters", 60, 5.0, (2, 2)

    is_trained = True

    def __init__(self, filters: Filters) -> None:
        self.filters = filters

    def couples(self, channels: int) -> bool:
        return channels == self.filters.channels > 1

    def may_learn(self) -> bool:
        return may_need_gradients(
            [self.filters.taps, self.filters.log_threshold, self.filters.log_knee]
        )

    def gamma(self, evidence: Evidence) -> Tensor:
        noise, sharp, sampled, frames = (
            _EXPONENT_RATE * like(self.filters.rule.gamma, evidence.sigma)
        ).unbind()
        sharpness = 1.0 if evidence.sharpness is None else evidence.sharpness
        factor = (evidence.sigma / 0.01) ** noise * (sharpness / 0.18) ** sharp
        return (
            evidence.tv_gamma
            * factor
            * evidence.samples ** (sampled if evidence.samples < 1 else frames)
        )

    def terms(
        self, setting: Setting, gammas: Sequence[Tensor], rhos: Sequence[Tensor]
    ) -> list[list[SplitTerm]]:
        x, ndim, module = setting.steps.frame, setting.steps.ndim, self.filters
        color = setting.has_channels and self.couples(x.shape[-ndim - 1])
        filters = like(module.filters, x)
        # A group's filters are scaled alike, so that its norm is theirs over their length.
        lengths = filters.reshape(-1, module.group * math.prod(module.size)).square().sum(1, True)
        lengths = (lengths / module.group + 1e-12).sqrt()
        oriented = _oriented(filters, ndim)
        copies, columns = len(oriented) // len(filters), slice(1, 3) if color else slice(0, 1)
        support = _oriented(torch.ones_like(filters), ndim)
        bank = Bank(x, oriented, setting.frame.extent, support)

        def table(values: Tensor) -> Tensor:
            """``(columns, groups, 1, ...)``, for a field with its groups apart."""
            values = like(values, x).expand(-1, module.log_knee.shape[1])[:, columns]
            return values.repeat(copies, 1).T.reshape(values.shape[1], -1, *[1] * (x.ndim + 1))

        weights = table(module.log_threshold - (copies * lengths).log())
        knees = table(module.log_knee + lengths.log())
        powers = [table(_EXPONENT_RATE * v) for v in (module.rule.thresholds, module.rule.knees)]

        def term(gamma: Tensor, rho: Tensor) -> SplitTerm:
            level = (gamma.mean(last(ndim), keepdim=True) / _USUAL_GAMMA).clamp(1e-2, 1e2).log()
            own = [
                (v + power * level).exp() for v, power in zip((weights, knees), powers, strict=True)
            ]
            threshold = setting.frame.embed(gamma / rho)
            split = Huber(bank, threshold, "", True, module.group, *own)
            return SplitTerm(bank, setting.steps.norm(split), rho)

        return [[term(gamma, rho)] for gamma, rho in zip(gammas, rhos, strict=True)]


@cache
def packaged() -> Filters:
    # Weights that were made in inference mode could never serve autograd.
    with torch.inference_mode(False):
        return Filters.pretrained().requires_grad_(False)


def _cosines(count: int, size: tuple[int, ...]) -> Tensor:
    """The slowest products of cosines but the constant. Beyond those, mixtures of two of them."""
    waves = []
    for orders in sorted(itertools.product(*map(range, size)), key=lambda o: (sum(o), max(o)))[1:]:
        wave = torch.ones(())
        for order, side in zip(orders, size, strict=True):
            wave = wave[..., None] * torch.cos((torch.arange(side) + 0.5) * math.pi * order / side)
        waves.append(wave.flatten() / wave.norm())
    number = len(waves)
    for i in range(number, count):
        waves.append(waves[i % number] + (i // number) * 0.7 * waves[(i + 1) % number])
    return F.normalize(torch.stack(waves[:count])).view(count, *size)


def _oriented(filters: Tensor, ndim: int) -> Tensor:
    """Flat filters, laid in each plane of a volume."""
    if filters.ndim == ndim + 1:
        return filters
    if (filters.ndim, ndim) != (3, 3):
        raise ValueError(
            f"The filters have {filters.ndim - 1} axes, and the image {ndim} that are blurred. "
            f"Give Filters(ndim={ndim})."
        )
    side, planes = max(filters.shape[1:]), [filters.unsqueeze(axis) for axis in (1, 2, 3)]
    origins = [tuple(side // 2 - n // 2 for n in plane.shape[1:]) for plane in planes]
    return torch.cat([pad_to(p, (side,) * 3, o) for p, o in zip(planes, origins, strict=True)])

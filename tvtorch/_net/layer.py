"""`DeconvNet`."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import nn

from tvtorch._backends import thrift
from tvtorch._files import PathLike
from tvtorch._inputs.blur import Camera, read_blur
from tvtorch._inputs.checks import check_values
from tvtorch._inputs.containers import accept_image
from tvtorch._inputs.tiles import check_tile
from tvtorch._layers import storage
from tvtorch._layers.freezing import as_parameters
from tvtorch._net.any_camera import restore_any
from tvtorch._net.corrector import Corrector
from tvtorch._net.low_noise import steadied
from tvtorch._net.one_kernel import restore_tiles
from tvtorch._net.refiner import Refiner
from tvtorch._net.sensors import SensorNet
from tvtorch._net.stages import DESCRIPTORS
from tvtorch._net.unet import CONDITION, PriorNetwork, zero
from tvtorch._tensors import (
    check_choice,
    check_count,
    check_range,
    readable,
    untraced_by_old_dynamo,
)
from tvtorch._tv.options import TVOptions
from tvtorch._tv.task import Given
from tvtorch._types import (
    Array,
    BlurLike,
    ImageT,
    Scalar,
    TileSize,
)

_WEIGHTS = Path(__file__).with_name("deconvnet.safetensors")


class DeconvNet(storage.Storable):
    """Unrolled ADMM under the unknown boundary, with a small CNN for the prior of each stage.

    One model serves any camera, any image size and any units. `pretrained` gives it with weights.
    It is sharper than `deconvolve` on photographs, and may invent plausible texture.

    Args:
        stages: The number of learned iterations.
        width: The channels of each CNN at half resolution. Loading a state sets it to the state's.

    Examples:
        >>> net = tvtorch.DeconvNet.pretrained()
        >>> with torch.no_grad():
        ...     net(torch.rand(3, 40, 50), tvtorch.kernels.disk(2), noise_std=0.01).shape
        torch.Size([3, 40, 50])
    """

    def __init__(self, *, stages: int = 6, width: int = 32) -> None:
        super().__init__()
        check_count("stages", stages)
        check_count("width", width)
        self.stages, self.width = stages, width
        self.embedding = nn.Sequential(
            nn.Linear(DESCRIPTORS, CONDITION), nn.SiLU(), nn.Linear(CONDITION, CONDITION), nn.SiLU()
        )
        self.priors = nn.ModuleList(PriorNetwork(width) for _ in range(stages))
        self.correctors = nn.ModuleDict()
        self.sensors: SensorNet | None = None
        self.refiner: Refiner | None = None
        self.log_rho = nn.Linear(CONDITION, stages)
        zero(self.log_rho)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles have no networks for other cameras."""
        absent = {name: None for name in ("sensors", "refiner") if name not in state["_modules"]}
        super().__setstate__(absent | state)

    @classmethod
    def pretrained(cls, path: PathLike | None = None) -> "DeconvNet":
        """The network with the weights inside the package, or with those in this file."""
        return storage.load(_WEIGHTS if path is None else path, cls)

    @untraced_by_old_dynamo
    def forward(
        self,
        image: ImageT,
        blur: BlurLike | None = None,
        *,
        noise_std: Scalar | None = None,
        noise: Literal["gaussian", "poisson"] = "gaussian",
        weights: Array | None = None,
        channel_axis: int | None = None,
        tile: TileSize | None = None,
        correct_kernel: bool = True,
    ) -> ImageT:
        """Restore ``(..., H, W)`` images. Three channels are taken as RGB.

        ``blur`` is a kernel, any operator that `deconvolve` takes, or None to remove only noise.
        The options are those of `deconvolve`, and the surroundings of a kernel are always unknown.
        In evaluation mode on the CPU, where reading values stalls nothing, it rejects NaN, and
        warns of noise outside its trained range.

        Given one kernel, Gaussian noise and no weights, the packaged network corrects small errors
        of the kernel from the image. Where the kernel is exact, as in a simulation,
        ``correct_kernel=False`` is a little sharper on dense texture.
        """
        check_tile(tile)
        check_choice("noise", noise, ("gaussian", "poisson"))
        camera = _planar_camera(blur)
        container = accept_image(image, channel_axis)
        y, kernel = container.tensor, camera.kernel
        checking = not self.training and y.device.type == "cpu" and readable(y)
        masked = container.valid is not None and self.sensors is not None
        # The network amplifies rounding, so a stored one has to take the same path on every call.
        with container.recording(), thrift.job(math.inf):
            if kernel is None or noise != "gaussian" or weights is not None or masked:
                options, given = TVOptions(noise=noise, tile=tile), Given(weights, noise_std)
                return container.wrap(
                    restore_any(self, self.refiner, container, camera, options, given, checking)
                )
            y, level = container.filled("DeconvNet"), container.beside("noise_std", noise_std)
            if checking:
                check_values(y)
                camera.check()
                check_range("noise_std", level, zero=True)
            x, sigma = restore_tiles(self, y, kernel, level, tile, correct_kernel, checking)
            if self.sensors is not None:
                x = steadied(self, x, sigma, y, kernel, level, tile)
            return container.wrap(x)

    def extra_repr(self) -> str:
        return f"stages={self.stages}, width={self.width}"

    def _config(self) -> dict[str, Any]:
        return {"stages": self.stages, "width": self.width}

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        """Take on the state's width, correctors and descriptors. Format 1 has no correctors.

        The parameters stay the same objects, so that an optimiser that holds them still serves.
        """
        (state, prefix), keys = arguments[:2], ("priors.0.fine.weight", "embedding.0.weight")
        fine, first = (state.get(prefix + key) for key in keys)
        if fine is not None and first is not None:
            with torch.device("meta"):
                model = DeconvNet(stages=self.stages, width=len(fine))
                model.embedding[0] = nn.Linear(min(first.shape[-1], DESCRIPTORS), CONDITION)
            self.width = model.width
            for name, layer in model.named_modules():
                if isinstance(layer, nn.Linear | nn.Conv2d | nn.ConvTranspose2d):
                    _resize(self.get_submodule(name), layer)
            self._place_sensors(f"{prefix}sensors.{keys[0]}" in state)
            refined = state.get(f"{prefix}refiner.down.weight")
            self._place_refiner(None if refined is None else len(refined) // 2)
            stages = range(self.stages)
            self._place_correctors(
                [i for i in stages if f"{prefix}correctors.{i}.log_reach" in state]
            )
        super()._load_from_state_dict(*arguments, **options)

    def _place_correctors(self, stages: Sequence[int]) -> None:
        """Have one after each of these stages, and no others."""
        present = dict(self.correctors.items())
        self.correctors.clear()
        for key in map(str, stages):
            self.correctors[key] = present.get(key) or Corrector().to(self.log_rho.weight)

    def _place_sensors(self, wanted: bool) -> None:
        if not wanted:
            self.sensors = None
        elif self.sensors is None or self.sensors.width != self.width:
            with torch.random.fork_rng(devices=[]):
                self.sensors = SensorNet(self.stages, self.width).to(self.log_rho.weight)

    def _place_refiner(self, width: int | None) -> None:
        if width is None:
            self.refiner = None
        elif self.refiner is None or self.refiner.width != width:
            with torch.random.fork_rng(devices=[]):
                self.refiner = Refiner(width).to(self.log_rho.weight)

    def _learn_sensors(self) -> None:
        """Make what is added for other cameras the only part that learns."""
        self.requires_grad_(False)
        self.sensors = self.sensors or SensorNet.for_network(self)
        for part in filter(None, (self.sensors, self.refiner)):
            as_parameters(part)

    def _learn_refiner(self) -> None:
        """Make it the only part that learns, from its own result."""
        self.requires_grad_(False)
        self.refiner = self.refiner or Refiner(self.width).to(self.log_rho.weight)
        self.refiner.learn_alone()

    def _learn_correctors(self) -> None:
        """Make them the only parts that learn: one half way, and one before the last solve."""
        self.requires_grad_(False)
        self._place_correctors(sorted({(self.stages - 1) // 2, self.stages - 1}))
        as_parameters(self.correctors)

    def _widened(self, width: int) -> "DeconvNet":
        """A network that computes the same, with room to learn more."""
        wide = DeconvNet(stages=self.stages, width=width)
        for mine, theirs in zip(self.priors, wide.priors, strict=True):
            assert isinstance(mine, PriorNetwork) and isinstance(theirs, PriorNetwork)
            theirs.inherit(mine)
        wide.log_rho, wide.correctors, wide.refiner = self.log_rho, self.correctors, self.refiner
        state = self.embedding.state_dict()
        state["0.weight"] = F.pad(state["0.weight"], (0, DESCRIPTORS - state["0.weight"].shape[1]))
        wide.embedding.load_state_dict(state)
        if self.sensors is not None:
            with torch.no_grad():
                wide.sensors = SensorNet.for_network(wide, self.sensors.added_to(self))
        return wide


def _resize(layer: nn.Module, model: nn.Module) -> None:
    for parameter, wanted in zip(layer.parameters(), model.parameters(), strict=True):
        if parameter.shape != wanted.shape:
            parameter.data, parameter.grad = parameter.new_zeros(wanted.shape), None
    for size in ("in_features", "out_features", "in_channels", "out_channels"):
        if hasattr(model, size):
            setattr(layer, size, getattr(model, size))


def _planar_camera(blur: Any) -> Camera:
    camera = None if getattr(blur, "ndim", 2) == 3 else read_blur(blur)
    if camera is None or camera.ndim != 2:
        raise ValueError(
            "The blur does not have two axes, and DeconvNet takes kernels of shape (h, w) or "
            "(B, C, h, w). For volumes and signals, use tvtorch.deconvolve."
        )
    return camera

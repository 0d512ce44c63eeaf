"""Print the versions and the path that each device takes, check that path, and time it."""

import argparse
import importlib.metadata
import platform
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

import tvtorch
from tvtorch._backends import choice

_PACKAGES = ("torch", "torchvision", "triton", "numba", "numpy", "scipy")
_TOLERANCE = 2e-3
# The work, and the same with no compiler.
Job = tuple[Callable[[], Tensor], Callable[[], Tensor]]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="check only this one, such as cuda:0")
    parser.add_argument("--side", type=int, default=256, help="of the images (default: 256)")
    parser.add_argument(
        "--compile", action="store_true", help="train under torch.compile, which takes minutes"
    )


def run(options: argparse.Namespace) -> int:
    print(
        f"tvtorch {tvtorch.__version__}, Python {platform.python_version()}, {platform.platform()}"
    )
    print(", ".join(f"{name} {_version(name)}" for name in _PACKAGES))
    sound = True
    for device in [torch.device(options.device)] if options.device else _devices():
        print(f"\n{device}: {_name(device)}, by {_path(device)}")
        for name, (work, reference) in _jobs(device, options.side, options.compile).items():
            if options.compile:
                torch.compiler.reset()  # Layers share their code, whose recompiles are limited.
            result, seconds = _timed(work)
            with choice.plain():
                expected, plain = _timed(reference)
            error = float((result - expected).norm() / expected.norm())
            sound = sound and error <= _TOLERANCE
            print(
                f"  {name}: {1000 * seconds:.1f} ms, and {1000 * plain:.1f} ms in plain PyTorch. "
                f"They {'agree to' if error <= _TOLERANCE else 'DIFFER by'} {error:.0e}."
            )
    return 0 if sound else 1


def _version(name: str) -> str:
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return "absent"


def _devices() -> Iterator[torch.device]:
    yield torch.device("cpu")
    yield from (torch.device("cuda", index) for index in range(torch.cuda.device_count()))
    if torch.backends.mps.is_available():
        yield torch.device("mps")


def _name(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    return f"{torch.get_num_threads()} threads" if device.type == "cpu" else "one device"


def _path(device: torch.device) -> str:
    image = torch.zeros((), device=device)
    if choice.fused(image):
        return "Numba's kernels"
    if image.is_cuda and choice.triton_serves(image.device, image.dtype, 2):
        return "Triton's kernels"
    return "plain PyTorch" if image.is_cpu else "plain PyTorch, with the lean backward"


def _jobs(device: torch.device, side: int, compiled: bool) -> dict[str, Job]:
    generator = torch.Generator().manual_seed(0)
    photos = torch.rand(4, 3, side, side, generator=generator).to(device)
    stack = torch.rand(side // 8 + 1, side // 2, side // 2, generator=generator).to(device)
    kernel, psf = tvtorch.kernels.motion(9, 30), tvtorch.kernels.gaussian(1.0, ndim=3)
    grid = tvtorch.GridBlur(torch.stack([kernel, kernel.T])[None])

    def training(blur: Any = kernel, images: Tensor = photos[:2], **options: Any) -> Job:
        layer = tvtorch.ADMM(blur, iterations=5, **options).to(device)
        whole = torch.compile(layer, fullgraph=True) if compiled else layer

        def gradients(run: Any) -> Tensor:
            loss = run(images).square().mean()
            return torch.cat(
                [g.flatten() for g in torch.autograd.grad(loss, [*layer.parameters()])]
            )

        return partial(gradients, whole), partial(gradients, layer)

    def inference(image: Tensor, blur: Tensor, **options: Any) -> Job:
        work = partial(tvtorch.deconvolve, image, blur, gamma=0.01, **options)
        return work, work

    return {
        "inference": inference(photos, kernel, iterations=20),
        "a volume": inference(stack, psf, ndim=3, iterations=10),
        "training": training(),
        "training, photon noise and bounds": training(noise="poisson", bounds=(0, None)),
        "training, impulse noise": training(noise="impulse"),
        "training, colour TV": training(tv="color"),
        "training, the Hessian": training(prior="hessian"),
        "training, the 1-norm": training(prior="sparse"),
        "training, filters": training(prior=tvtorch.priors.Filters()),
        "training, a mosaic": training(tvtorch.Mosaic() @ kernel, photos[:2, :1]),
        "training, a grid": training(grid),
    }


def _timed(work: Callable[[], Tensor]) -> tuple[Tensor, float]:
    """The best of three. Reading a value waits for the device."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        result = work()
        result.flatten()[0].item()
        times.append(time.perf_counter() - start)
    return result, min(times)

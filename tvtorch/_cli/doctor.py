"""Print the versions and the path that each device takes, check that path, and time it."""

import argparse
import importlib.metadata
import platform
import time
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

import tvtorch
from tvtorch._backends import choice

_PACKAGES = ("torch", "torchvision", "triton", "numba", "numpy", "scipy")
_TOLERANCE = 2e-3


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="check only this one, such as cuda:0")
    parser.add_argument("--side", type=int, default=256, help="of the images (default: 256)")


def run(options: argparse.Namespace) -> int:
    print(
        f"tvtorch {tvtorch.__version__}, Python {platform.python_version()}, {platform.platform()}"
    )
    print(", ".join(f"{name} {_version(name)}" for name in _PACKAGES))
    sound = True
    for device in [torch.device(options.device)] if options.device else _devices():
        print(f"\n{device}: {_name(device)}, by {_path(device)}")
        for name, work in _jobs(device, options.side).items():
            result, seconds = _timed(work)
            with choice.plain():
                expected, plain = _timed(work)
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


def _jobs(device: torch.device, side: int) -> dict[str, Callable[[], Tensor]]:
    generator = torch.Generator().manual_seed(0)
    photos = torch.rand(4, 3, side, side, generator=generator).to(device)
    stack = torch.rand(side // 8 + 1, side // 2, side // 2, generator=generator).to(device)
    kernel, psf = tvtorch.kernels.motion(9, 30), tvtorch.kernels.gaussian(1.0, ndim=3)
    layer = tvtorch.TVDeconv(kernel, gamma=0.01, iterations=10).to(device)

    def gradients() -> Tensor:
        loss = layer(photos).square().mean()
        return torch.stack(torch.autograd.grad(loss, list(layer.parameters())))

    return {
        "inference": lambda: tvtorch.deconvolve(photos, kernel, gamma=0.01, iterations=20),
        "training": gradients,
        "a volume": lambda: tvtorch.deconvolve(stack, psf, ndim=3, gamma=0.01, iterations=10),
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

"""Every path against the default call, how variant blur scales, and the first call on a machine."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial

import torch
from common import best_times, camera, in_fresh_process, noise, parser, peak_growth, shake, table

import tvtorch
from tvtorch import deconvolve, kernels

Job = Callable[[], object]

VARIANT = ("`GridBlur`", "`KroneckerBlur`", "`kadmm`")
FIRST_CALL = """
import time, torch
start = time.perf_counter()
import tvtorch
tvtorch.deconvolve(torch.rand(512, 512), tvtorch.kernels.disk(6))
print(time.perf_counter() - start)
"""


def over(job: Job, base: Job) -> str:
    times = best_times({"job": job, "base": base})
    return f"{times['job'] / times['base']:.1f}"


@torch.no_grad()
def options() -> list[list[object]]:
    """Forty iterations, on about as many pixels."""
    y, stack, kernel = torch.rand(3, 498, 498) + 0.1, torch.rand(52, 100, 100) + 0.1, shake(13)
    image = partial(deconvolve, y, blur=kernel, iterations=40)
    volume = partial(deconvolve, stack, kernels.gaussian((2, 1.5, 1.5), 13), ndim=3, iterations=40)
    photons = {"noise": "poisson", "bounds": (0, None)}
    jobs = {
        "Photon noise and bounds": partial(image, **photons),
        "Impulse noise": partial(image, noise="impulse"),
        "Saturation": partial(image, saturation=1.0),
        "Colour TV": partial(image, tv="color"),
        "The Hessian": partial(image, prior="hessian"),
        "The 1-norm and a background": partial(image, prior="sparse", background=0.1),
        "Reflecting, by DCT": partial(image, blur=kernels.disk(6), boundary="reflect"),
        "Periodic, with a side of 2 · 3 · 83": partial(image, boundary="periodic"),
        "`tol` and `return_info`": partial(image, tol=1e-9, return_info=True),
        "A volume": volume,
        "A volume, photon noise and bounds": partial(volume, **photons),
    }
    return [[name, over(job, image)] for name, job in jobs.items()]


def whole_call(name: str, side: int, tile: int | None = None) -> Job:
    sharp = camera().repeat(side // 512, side // 512)
    if name == "A kernel":
        blur = tvtorch.Convolution(shake(13), "reflect")
        solve = partial(deconvolve, blur=blur.kernel)
    elif name == "`GridBlur`":
        blur = tvtorch.GridBlur(torch.stack([shake(17, n) for n in range(16)]).view(4, 4, 17, 17))
        solve = partial(deconvolve, blur=blur)
    else:
        blur = tvtorch.KroneckerBlur.gaussian(sharp.shape, profile="corners")
        solve = partial(tvtorch.kadmm if name == "`kadmm`" else deconvolve, blur=blur)
    return partial(solve, blur(sharp) + noise(sharp, 0.01), noise_std=0.01, tile=tile)


@torch.no_grad()
def variant() -> list[list[object]]:
    base = whole_call("A kernel", 512)
    return [[f"{name}, a whole call", over(whole_call(name, 512), base)] for name in VARIANT]


def training() -> list[list[object]]:
    def step(y: torch.Tensor, blur: object = None, **more: object) -> Job:
        layer = tvtorch.ADMM(shake(13) if blur is None else blur, iterations=10, **more)
        return lambda: layer(y).square().mean().backward()

    images = partial(step, torch.rand(8, 3, 128, 128) + 0.1)
    jobs = {
        "that learns the kernel": images(learn=("gamma", "blur")),
        "on a volume": step(torch.rand(44, 84, 84), kernels.gaussian((2, 1.5, 1.5), 13), ndim=3),
        "with photon noise and bounds": images(noise="poisson", bounds=(0, None)),
        "with impulse noise": images(noise="impulse"),
        "with colour TV": images(tv="color"),
        "with the Hessian": images(prior="hessian"),
        "with the 1-norm": images(prior="sparse"),
        "with eight filters": images(prior=tvtorch.priors.Filters(8, 3)),
        "with a `GridBlur`": images(tvtorch.GridBlur(shake(13).expand(2, 2, -1, -1))),
    }
    return [[f"A training step {name}", over(job, images())] for name, job in jobs.items()]


@torch.no_grad()
def megabytes(name: str, side: int, tile: int | None) -> float:
    whole_call(name, 512)()
    return peak_growth(whole_call(name, side, tile))


@torch.no_grad()
def scaling() -> None:
    rows: dict[str, list[object]] = {}
    for side, tile in ((1024, None), (4096, None), (4096, 1024)):
        for name in ("A kernel", *VARIANT):
            seconds = best_times({"": whole_call(name, side, tile)}, 1)[""]
            peak = in_fresh_process(megabytes, name, side, tile)
            rows.setdefault(name, [name]).append(f"{1e6 * seconds / side**2:.2f}, {peak:.0f}")
    table(["µs a pixel, and MB", "1024²", "4096²", "4096², `tile=1024`"], list(rows.values()))


def first_call() -> None:
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
        seconds = float(
            subprocess.check_output([sys.executable, "-c", FIRST_CALL], env=environment)
        )
    print(f"With an empty cache, 512 × 512 is restored {seconds:.1f} s after `import torch`.\n")


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--scaling", action="store_true", help="which takes ten minutes")
    if arguments.parse_args().scaling:
        scaling()
    else:
        table(["Path", "Time over the default's"], options() + variant() + training())
        first_call()

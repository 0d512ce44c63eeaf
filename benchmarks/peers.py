"""tvtorch beside SPORCO, deepinv and scikit-image, on one 512 × 512 photograph.

The blur is periodic, as the peers assume. Each method's options are searched on a half-size copy of
the problem, for the fewest steps to the target quality: 0.1 dB under the lowest of the TV
solvers' best. The methods are then timed interleaved, in float32, with the same threads.
"""

import itertools
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import deepinv
import numpy as np
import sporco.fft
import torch
from common import (
    best_times,
    camera,
    in_fresh_process,
    noise,
    parser,
    peak_growth,
    psnr,
    shake,
    table,
)
from matplotlib import pyplot
from skimage import restoration
from sporco.admm.tvl2 import TVL2Deconv
from torch import Tensor

import tvtorch

KERNEL = shake(19)
Options = dict[str, Any]
LADDER = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 25, 30, 40, 50, 65, 80, 100, 130, 170)


class Method(NamedTuple):
    run: Callable[..., Any]  # (y, iterations, **options)
    grid: dict[str, list[Any]]
    tv: bool = True

    def options(self) -> Iterator[Options]:
        for values in itertools.product(*self.grid.values()):
            yield dict(zip(self.grid, values, strict=True))


def ours(y: Tensor, n: int, gamma: float, ratio: float) -> Tensor:
    options = {"gamma": gamma, "rho": ratio * gamma, "iterations": n, "boundary": "periodic"}
    return tvtorch.deconvolve(y, KERNEL, **options)


def our_denoise(y: Tensor, n: int, gamma: float, ratio: float) -> Tensor:
    return tvtorch.denoise(y, gamma=gamma, rho=ratio * gamma, iterations=n)


def by_sporco(y: Tensor, n: int, gamma: float, ratio: float) -> np.ndarray:
    options = {"MaxMainIter": n, "rho": ratio * gamma, "RelaxParam": 1.8, "FastSolve": True}
    options |= {"AutoRho": {"Enabled": False}, "gEvalY": False}
    x = TVL2Deconv(KERNEL.numpy(), y.cpu().numpy(), gamma, TVL2Deconv.Options(options)).solve()
    return np.roll(x, [side // 2 for side in KERNEL.shape], (0, 1))


def deepinv_solver(
    y: Tensor, n: int, gamma: float, step: float, inner: int, unfold: bool = False
) -> Callable[[Tensor], Tensor]:
    physics = deepinv.physics.BlurFFT((1, *y.shape[-2:]), KERNEL[None, None], device=y.device)
    prior, fit = deepinv.optim.TVPrior(n_it_max=inner), deepinv.optim.L2()
    options = {"unfold": True, "trainable_params": ["lambda", "stepsize"]} if unfold else {}
    model = deepinv.optim.ADMM(fit, prior, gamma, step, max_iter=n, **options).to(y.device)
    return lambda batch: model(batch, physics)


def by_deepinv(y: Tensor, n: int, **options: Any) -> Tensor:
    return deepinv_solver(y, n, **options)(y[None, None])[0, 0]


def richardson_lucy(y: Tensor, n: int) -> np.ndarray:
    # It takes the image to be 0 outside, so it is given the periodic surroundings.
    wrapped = np.pad(y.cpu().numpy().clip(0), 38, "wrap")
    return restoration.richardson_lucy(wrapped, KERNEL.numpy(), num_iter=n)[38:-38, 38:-38]


def wiener(y: Tensor, _: int, balance: float) -> np.ndarray:
    return restoration.wiener(y.cpu().numpy(), KERNEL.numpy(), balance)


def chambolle(y: Tensor, n: int, gamma: float) -> np.ndarray:
    return restoration.denoise_tv_chambolle(y.cpu().numpy(), gamma, eps=0, max_num_iter=n)


GAMMAS, RATIOS = [5e-4, 7e-4, 1e-3, 1.4e-3], [2.5, 5, 10, 20, 40]
DEBLUR = {
    "tvtorch": Method(ours, {"gamma": GAMMAS, "ratio": RATIOS}),
    "SPORCO": Method(by_sporco, {"gamma": GAMMAS, "ratio": RATIOS}),
    "deepinv": Method(
        by_deepinv, {"gamma": GAMMAS[1:3], "step": [100, 30, 300], "inner": [15, 5, 40]}
    ),
    "richardson_lucy": Method(richardson_lucy, {}, tv=False),
    "wiener": Method(wiener, {"balance": [0.001, 0.002, 0.004, 0.008, 0.016]}, tv=False),
}
DENOISE = {
    "tvtorch": Method(our_denoise, {"gamma": [0.06, 0.08, 0.1], "ratio": RATIOS}),
    "denoise_tv_chambolle": Method(chambolle, {"gamma": [0.06, 0.08, 0.1]}),
}


def curve(
    job: Callable[[int], Any], sharp: Tensor, enough: float = np.inf, patience: float = np.inf
) -> list[tuple[int, float, float]]:
    """Iterations, seconds and PSNR, until the quality is enough, stalls, or takes too long."""
    points = []
    for n in LADDER:
        start = time.perf_counter()
        quality = psnr(job(n), sharp)
        points.append((n, time.perf_counter() - start, quality))
        stalled = n > 8 and quality < points[-3][2] + 0.01
        if quality >= enough or stalled or points[-1][1] > patience:
            break
    return points


def tuned(method: Method, y: Tensor, sharp: Tensor, target: float) -> Options:
    """The options that reach the target in the fewest steps or, if none does, come nearest.

    Steps are counted and not timed, so that noise does not choose.
    """
    results, fastest = [], np.inf
    method.run(y, 1, **next(method.options()))
    for options in method.options():
        points = curve(partial(method.run, y, **options), sharp, target, 2 * fastest + 0.05)
        (n, seconds, _), quality = points[-1], max(point[2] for point in points)
        fastest = min(fastest, seconds) if quality >= target else fastest
        steps = n * (1 + options.get("inner", 0))
        results.append(((min(quality, target), -steps, quality), options))
    return max(results, key=lambda result: result[0])[1]


def compare(
    methods: dict[str, Method], degrade: Callable[[Tensor], Tensor], axes: Any
) -> dict[str, tuple[int, Options]]:
    sharp = camera()
    small = torch.nn.functional.avg_pool2d(sharp[None], 2)[0]
    y, y_small, own = degrade(sharp), degrade(small), methods["tvtorch"]
    aim = max(psnr(own.run(y_small, 40, **options), small) for options in own.options()) - 0.1
    options = {name: tuned(method, y_small, small, aim) for name, method in methods.items()}
    jobs = {name: partial(method.run, y, **options[name]) for name, method in methods.items()}
    for job in jobs.values():
        job(1)  # FFTW plans at its first call.
    curves = {name: curve(job, sharp, patience=5) for name, job in jobs.items()}
    peaks = {name: max(points, key=lambda point: point[2]) for name, points in curves.items()}
    target = min(peaks[name][2] for name, method in methods.items() if method.tv) - 0.1
    counts = {
        name: next((n for n, _, quality in points if quality >= target), peaks[name][0])
        for name, points in curves.items()
    }
    times = best_times({name: partial(job, counts[name]) for name, job in jobs.items()}, 10)
    long = best_times({name: partial(job, 40) for name, job in jobs.items()}, 1)
    rows = []
    for name, points in curves.items():
        ratio = f"{times[name] / times['tvtorch']:.1f}" if peaks[name][2] >= target else "never"
        row = [name, f"{peaks[name][2]:.2f}", counts[name], f"{1e3 * times[name]:.1f}", ratio]
        settings = ", ".join(f"{key} {value}" for key, value in options[name].items())
        rows.append([*row, f"{long[name] / long['tvtorch']:.1f}", settings])
        seconds = best_times({str(n): partial(jobs[name], n) for n, _, _ in points}, 3)
        axes.semilogx(list(seconds.values()), [point[2] for point in points], ".-", label=name)
    header = ["Method", "Best dB", "Iterations", "ms", f"Ratio at {target:.2f} dB"]
    table([*header, "Ratio at 40 iterations", "Options"], rows)
    axes.set(xlabel="seconds", ylabel="PSNR, dB", ylim=(target - 4, target + 0.6))
    axes.legend()
    return {name: (counts[name], options[name]) for name in methods}


def training_step(
    name: str, n: int, options: Options, device: str, side: int = 128
) -> Callable[[], None]:
    y = torch.rand(4, 1, side, side, device=device)
    if name == "deepinv":
        layer = deepinv_solver(y, n, **options, unfold=True)
    else:
        rho = options["ratio"] * options["gamma"]
        layer = tvtorch.TVDeconv(
            KERNEL, gamma=options["gamma"], rho=rho, iterations=n, boundary="periodic"
        ).to(device)
    return lambda: layer(y).square().mean().backward()


def step_memory(name: str, n: int, options: Options, device: str) -> float:
    training_step(name, n, options, device, side=32)()
    return peak_growth(training_step(name, n, options, device), device)


def main() -> None:
    command = parser(__doc__)
    command.add_argument("--device", default="cpu", help="for tvtorch and deepinv")
    command.add_argument("--plot", default="peers.png")
    arguments = command.parse_args()
    device, blur = arguments.device, tvtorch.Convolution(KERNEL)
    sporco.fft.pyfftw_threads = torch.get_num_threads()
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    left.set_title("Deblurring, 1% noise")
    right.set_title("Denoising, 10% noise")
    with torch.no_grad():
        chosen = compare(DEBLUR, lambda x: (blur(x) + noise(x, 0.01)).to(device), left)
        compare(DENOISE, lambda x: (x + noise(x, 0.1)).to(device), right)
    figure.savefig(arguments.plot, dpi=100)

    steps = {name: (name, *chosen[name], device) for name in ("tvtorch", "deepinv")}
    times, rows = best_times({name: training_step(*step) for name, step in steps.items()}, 2), []
    for name, step in steps.items():
        memory = in_fresh_process(step_memory, *step)
        rows.append([name, f"{1e3 * times[name]:.0f}", f"{memory:.0f}"])
    table(["Training step, 4 × 128 × 128, at that quality", "ms", "Peak MB"], rows)


if __name__ == "__main__":
    main()

"""The time to equal error on a stack, against each Richardson-Lucy that pip installs for the CPU.

The peers have a mirrored margin, and stop where scikit-image's error is least. The other two score
worse as called here, and are credited with that error all the same. The time of `deconvolve` is for
the fewest iterations that reach it, with the automatic gamma.
"""

import logging
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from common import best_times, cells, parser, photograph, psnr, table
from RedLionfishDeconv import doRLDeconvolutionFromNpArrays
from scipy import fft
from sdeconv.deconv import SRichardsonLucy
from skimage.restoration import richardson_lucy
from torch import Tensor

import tvtorch

PSF = tvtorch.kernels.gaussian((2.5, 1.5, 1.5))
COUNTS = (1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 25, 32, 40, 50, 64, 80, 100, 128)


def redlionfish(y: np.ndarray, n: int) -> np.ndarray:
    with fft.set_workers(torch.get_num_threads()):
        return doRLDeconvolutionFromNpArrays(y, PSF.numpy(), niter=n, method="cpu")


def sdeconv(y: np.ndarray, n: int) -> Tensor:
    frame = torch.zeros(y.shape)
    frame[tuple(map(slice, PSF.shape))] = PSF
    centre = [side // 2 - taps // 2 for side, taps in zip(y.shape, PSF.shape, strict=True)]
    return SRichardsonLucy(frame.roll(centre, (0, 1, 2)), n)(torch.from_numpy(y))


def skimage(y: np.ndarray, n: int) -> np.ndarray:
    with fft.set_workers(torch.get_num_threads()):
        return richardson_lucy(y, PSF.numpy(), num_iter=n, clip=False)


PEERS = (redlionfish, sdeconv, skimage)


def with_margin(peer: Callable[[np.ndarray, int], object], y: Tensor, n: int) -> Tensor:
    padded = np.pad(y.numpy(), [(taps // 2,) * 2 for taps in PSF.shape], "symmetric")
    inside = tuple(slice(taps // 2, -(taps // 2)) for taps in PSF.shape)
    return torch.as_tensor(peer(padded, n))[inside]


def ours(y: Tensor, n: int) -> Tensor:
    return tvtorch.deconvolve(y, PSF, ndim=3, noise="poisson", iterations=n)


def best_count(score: Callable[[int], float]) -> tuple[float, int]:
    best = (score(COUNTS[0]), COUNTS[0])
    for n in COUNTS[1:]:
        if (value := score(n)) <= best[0]:
            break
        best = (value, n)
    return best


def compare(peak: float) -> list[object]:
    sharp, blurred = photograph(peak * cells((64, 128, 128)), PSF)
    y = torch.poisson(blurred, torch.Generator().manual_seed(0))
    target, theirs = best_count(lambda n: psnr(with_margin(skimage, y, n), sharp, peak))
    mine = next(n for n in COUNTS if psnr(ours(y, n), sharp, peak) >= target)
    jobs = {peer.__name__: partial(with_margin, peer, y, theirs) for peer in PEERS}
    times = best_times({"ours": partial(ours, y, mine), **jobs}, 3)
    ratios = (f"{times[name] / times['ours']:.1f}" for name in jobs)
    return [f"{peak:.0f}", f"{target:.2f}", theirs, mine, *ratios]


if __name__ == "__main__":
    parser(__doc__).parse_args()
    logging.disable()
    with torch.no_grad():
        header = ["Photons at the peak", "dB", "Their iterations", "Ours"]
        table([*header, *(peer.__name__ for peer in PEERS)], [compare(30), compare(300)])

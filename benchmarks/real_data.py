"""Photon noise against Richardson-Lucy at its best stopping point, and the cost of dead pixels."""

import numpy as np
import torch
from common import camera, cells, noise, parser, photograph, psnr, shake, table
from skimage.restoration import richardson_lucy
from torch import Tensor

import tvtorch


def best_richardson_lucy(
    y: Tensor, kernel: Tensor, sharp: Tensor, peak: float
) -> tuple[float, int]:
    """It takes the image to be 0 outside, so it is helped with a mirrored margin."""
    padded = np.pad(y.numpy(), [(n, n) for n in kernel.shape], "symmetric")
    inside = tuple(slice(n, -n) for n in kernel.shape)
    return max(
        (
            psnr(
                richardson_lucy(padded, kernel.numpy(), num_iter=n, clip=False)[inside], sharp, peak
            ),
            n,
        )
        for n in (1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 30)
    )


@torch.no_grad()
def main() -> None:
    parser(__doc__).parse_args()
    torch.manual_seed(0)
    rows, peak = [], 30.0
    for name, scene, kernel in (
        ("Photograph", camera(), tvtorch.kernels.gaussian(2.0)),
        ("Stack", cells((48, 96, 96)), tvtorch.kernels.gaussian((2.5, 1.2, 1.2))),
    ):
        sharp, blurred = photograph(peak * scene, kernel)
        y = torch.poisson(blurred.clamp_min(0))
        ours = psnr(tvtorch.deconvolve(y, kernel, noise="poisson", ndim=kernel.ndim), sharp, peak)
        theirs, count = best_richardson_lucy(y, kernel, sharp, peak)
        rows.append(
            [name, f"{psnr(y, sharp, peak):.2f}", f"{theirs:.2f} at {count}", f"{ours:.2f}"]
        )
    table(["30 photons at the peak", "Input", "Richardson-Lucy", "tvtorch"], rows)

    sharp, y = photograph(camera(), shake(19))
    y, alive = y + noise(y, 0.01), torch.rand(y.shape) > 0.05
    whole = psnr(tvtorch.deconvolve(y, shake(19)), sharp)
    holed = psnr(tvtorch.deconvolve(y * alive, shake(19), weights=alive), sharp)
    print(f"With 5% of the pixels dead: {holed:.2f} dB, against {whole:.2f} dB")


if __name__ == "__main__":
    main()

"""A Zarr stack of 4 GB through the command: its time, its memory, and its seams."""

import tempfile
import time
from pathlib import Path

import numpy as np
import torch
import zarr
from common import cells, in_fresh_process, parser, resident, table

import tvtorch
from tvtorch._cli import main as command

BLOCK, CHUNK = 64, 128


def restore(arguments: list[str]) -> tuple[float, float]:
    start = time.perf_counter()
    if command(arguments):
        raise SystemExit(1)
    return time.perf_counter() - start, resident("VmHWM")


@torch.no_grad()
def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--side", type=int, default=1024, help="of the cube of float32")
    arguments.add_argument("--iterations", default="10")
    options = arguments.parse_args()
    side, psf = options.side, tvtorch.kernels.gaussian((2, 1, 1))
    block = torch.poisson(100 * tvtorch.Convolution(psf, ndim=3)(cells((BLOCK,) * 3))).numpy()
    with tempfile.TemporaryDirectory() as folder:
        source, target = (str(Path(folder, name)) for name in ("in.zarr", "out.zarr"))
        stack = zarr.create_array(
            source,
            shape=(side,) * 3,
            chunks=(BLOCK,) * 3,
            dtype="float32",
            dimension_names=list("zyx"),
            compressors=None,
        )
        for index in np.ndindex(stack.cdata_shape):
            stack.blocks[index] = block
        flags = [
            "--kernel",
            "gaussian:2,1,1",
            "--noise",
            "poisson",
            "--iterations",
            options.iterations,
        ]
        seconds, peak = in_fresh_process(restore, ["deblur", source, "-o", target, "-q", *flags])

        # The stack repeats itself, so the same voxels are also restored far from any seam.
        result = zarr.open(target)["0"]
        across, within = (result[(slice(at - 8, at + 8),) * 3] for at in (CHUNK, CHUNK + BLOCK))
    seam = np.abs(across - within).max() / block.max()
    table(
        ["GB", "Seconds", "Peak MB", "Greatest change at a seam"],
        [
            [
                f"{4 * side**3 / 2**30:.1f}",
                f"{seconds:.0f}",
                f"{peak:.0f}",
                f"{seam:.2%} of the peak",
            ]
        ],
    )


if __name__ == "__main__":
    main()

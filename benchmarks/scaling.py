"""Time per pixel as images grow, the command on huge files, and the cost of starting."""

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import tifffile
import torch
from common import best_times, camera, in_fresh_process, noise, parser, resident, shake, table

import tvtorch
from tvtorch._cli import main as command

START = """
import time, torch
start = time.perf_counter()
import tvtorch
tvtorch.deconvolve(torch.rand(256, 256), tvtorch.kernels.disk(3))
print(time.perf_counter() - start)
"""


def deblur_file(path: Path) -> tuple[float, float]:
    """Seconds, and the process's peak MB, after a first call has loaded the kernels."""
    tvtorch.deconvolve(torch.rand(256, 256), shake(9))
    start = time.perf_counter()
    if command(["deblur", str(path), "--kernel", "disk:4", "-o", f"{path}.out.tif", "-q"]):
        raise SystemExit(1)
    return time.perf_counter() - start, resident("VmHWM")


@torch.no_grad()
def main() -> None:
    parser(__doc__).parse_args()
    runs = [subprocess.check_output([sys.executable, "-c", START]) for _ in range(4)]
    print(f"Import and first call add {min(map(float, runs)):.2f} s to import torch\n")

    jobs = {
        side: partial(tvtorch.deconvolve, torch.rand(side, side), shake(19)) for side in (512, 4096)
    }
    times = best_times(jobs, 2)
    table(
        ["Side", "ns per pixel"], [[side, f"{1e9 * t / side**2:.0f}"] for side, t in times.items()]
    )

    blurred, rows = tvtorch.Convolution(tvtorch.kernels.disk(4))(camera()), []
    pattern = (60000 * (blurred + noise(blurred, 0.01)).clamp(0, 1)).to(torch.uint16)
    with tempfile.TemporaryDirectory() as folder:
        for side in (3163, 10_000):
            path = Path(folder, f"{side}.tif")
            tifffile.imwrite(path, pattern.repeat(20, 20)[:side, :side].numpy())
            seconds, peak = in_fresh_process(deblur_file, path)
            rows.append(
                [
                    f"{side**2 / 1e6:.0f}",
                    f"{seconds:.1f}",
                    f"{1e9 * seconds / side**2:.0f}",
                    f"{peak:.0f}",
                ]
            )
    table(["Megapixels, 16-bit TIFF", "Seconds", "ns per pixel", "Peak MB"], rows)


if __name__ == "__main__":
    main()

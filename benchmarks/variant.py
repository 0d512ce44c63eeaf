"""The two experiments of the KADMM report (Vanmaele, 2021): error by profile, and time by size."""

import math
from functools import partial

import torch
from common import best_times, grey, noise, parser, table
from torch import Tensor

import tvtorch

PROFILES = ("corners", "center", "diagonal")
PUBLISHED = {"100007": (1.199e-3, 5.23e-4, 7.53e-4), "228076": (2.223e-3, 2.492e-3, 1.855e-3)}


def degraded(sharp: Tensor, profile: str) -> tuple[Tensor, tvtorch.KroneckerBlur, float]:
    """The report's noise has the variance ``var(Ax) / e⁶``."""
    blur = tvtorch.KroneckerBlur.gaussian(sharp.shape, profile=profile)
    blurred = blur(sharp)
    level = math.sqrt(float(blurred.var()) / math.exp(6))
    return blurred + noise(blurred, level), blur, level


@torch.no_grad()
def main() -> None:
    folder, rows = parser(__doc__, data=True).parse_args().data / "bsds/test", []
    for name, errors in PUBLISHED.items():
        sharp = grey(folder / f"{name}.jpg")
        for profile, published in zip(PROFILES, errors, strict=True):
            y, blur, level = degraded(sharp, profile)
            row = [name, profile, f"{published:.2e}"]
            for solver in (tvtorch.kadmm, tvtorch.deconvolve):
                x, info = solver(y, blur, noise_std=level, return_info=True)
                seconds = best_times({"": partial(solver, y, blur, noise_std=level)}, 1)[""]
                row += [f"{(x - sharp).square().mean():.2e}", info.iterations, f"{seconds:.2f}"]
            rows.append(row)
    table(
        [
            "Image",
            "Profile",
            "Published MSE",
            "`kadmm`",
            "Iterations",
            "s",
            "`deconvolve`",
            "Iterations",
            "s",
        ],
        rows,
    )

    jobs = {}
    for shape in ((33, 49), (81, 121), (161, 241), (321, 481), (1015, 1521)):
        scaled = torch.nn.functional.interpolate(sharp[None, None], shape, mode="area")[0, 0]
        y, blur, level = degraded(scaled, "corners")
        jobs[math.prod(shape)] = partial(
            tvtorch.kadmm, y, blur, noise_std=level, tau=1.0, iterations=100
        )
    times = best_times(jobs, 1)
    rows = [
        [f"{n:,}", f"{seconds:.2f}", f"{1e6 * seconds / n:.1f}"] for n, seconds in times.items()
    ]
    table(["Pixels", "Seconds for 100 iterations", "µs per pixel"], rows)


if __name__ == "__main__":
    main()

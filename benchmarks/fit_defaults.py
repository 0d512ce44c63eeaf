"""Compare the automatic gamma with the best one, on crops of the BSDS training images.

For each random problem it finds the best gamma by search. It then regresses the logarithm of that
on the logarithms of the rule's inputs, and prints what the current rule loses to the best.
The row for no blur is the rule of `denoise`. docs/maths.md says why `deconvolve` keeps its own.
"""

import math
import random

import torch
from common import grey, noise, parser, photograph, psnr, shake, table
from torch import Tensor

import tvtorch
from tvtorch._inputs.statistics import measure

FACTORS = [2 ** (step / 2) for step in range(-4, 5)]
KINDS = {
    "shake": lambda: shake(random.randrange(9, 29, 2), random.randrange(10**6)),
    "defocus": lambda: tvtorch.kernels.disk(random.uniform(1, 6)),
    "gaussian": lambda: tvtorch.kernels.gaussian(random.uniform(0.6, 3)),
    "none": lambda: torch.ones(1, 1),
}


def search(scene: Tensor, kernel: Tensor, level: float) -> tuple[list[float], float, float]:
    """The rule's inputs, the best gamma in the same units, and the rule's loss in dB."""
    sharp, y = photograph(scene, kernel)
    y = y + noise(y, level, random.randrange(10**6))

    def solve(image: Tensor, **options: object) -> Tensor:
        if kernel.numel() == 1:
            return tvtorch.denoise(image, **options)
        return tvtorch.deconvolve(image, kernel, **options)

    gamma = solve(y, iterations=1, return_info=True)[1].gamma
    results = solve(
        y.expand(len(FACTORS), -1, -1), gamma=gamma * torch.tensor(FACTORS)[:, None, None]
    )
    scores = [psnr(x, sharp) for x in results]
    best, found = max(range(len(scores)), key=scores.__getitem__), measure(y, 2)
    inputs = found.noise / found.scale / 0.01, found.detail / found.scale / 0.1, kernel.norm()
    logarithms = [1.0, *(math.log(value) for value in inputs)]
    loss = scores[best] - scores[len(scores) // 2]
    return logarithms, math.log(gamma * FACTORS[best] / found.scale), loss


def main() -> None:
    arguments = parser(__doc__, data=True).parse_args()
    random.seed(0)
    cases, kinds = [], ["shake", "shake", "defocus", "gaussian", "none"] * 40
    for path, kind in zip(sorted(arguments.data.glob("bsds/train/*")), kinds, strict=False):
        level = math.exp(random.uniform(math.log(0.002), math.log(0.06))) * (1 + (kind == "none"))
        cases.append(search(grey(path)[30:286, 30:286], KINDS[kind](), level))
    inputs, targets, losses = (torch.tensor(column) for column in zip(*cases, strict=True))
    rows = []
    for name in ("any blur", *KINDS):
        chosen = torch.tensor(
            [name == kind or (name, kind != "none") == ("any blur", True) for kind in kinds]
        )
        fit = torch.linalg.lstsq(inputs[chosen], targets[chosen, None]).solution.flatten()
        rows.append(
            [
                name,
                f"{fit[0].exp():.5f}",
                *(f"{p:.2f}" for p in fit[1:]),
                f"{losses[chosen].mean():.3f}",
            ]
        )
    table(["Blur", "Factor", "Power of noise", "Of detail", "Of sharpness", "Loss, dB"], rows)


if __name__ == "__main__":
    main()

"""Memory by depth and by step, and how near implicit gradients are to unrolled ones."""

import torch
from common import camera, in_fresh_process, noise, parser, peak_growth, resident, shake, table

import tvtorch

DEPTHS = (10, 100, 1000)


def step(layer: tvtorch.TVDeconv, y: torch.Tensor) -> None:
    layer(y).square().mean().backward()


def peak(backward: str, iterations: int) -> float:
    """One step on 4 × 256 × 256, which is 1 MB, with the default options."""
    step(tvtorch.TVDeconv(shake(9), iterations=4, backward=backward), torch.rand(2, 150, 150))
    layer = tvtorch.TVDeconv(shake(19), iterations=iterations, backward=backward)
    return peak_growth(lambda: step(layer, torch.rand(4, 1, 256, 256)))


def over_steps() -> list[float]:
    layer = tvtorch.TVDeconv(shake(9), iterations=5)
    optimizer, sizes = torch.optim.Adam(layer.parameters()), []
    for done in range(1, 1001):
        optimizer.zero_grad()
        step(layer, torch.rand(2, 1, 120, 120))
        optimizer.step()
        if done in DEPTHS:
            sizes.append(resident("VmRSS"))
    return sizes


def gradient_gap() -> float:
    sharp, gradients = camera()[200:232, 200:232].double(), []
    y = tvtorch.Convolution(shake(5))(sharp) + noise(sharp, 0.02)
    for backward in ("unroll", "implicit"):
        layer = tvtorch.TVDeconv(shake(5), gamma=0.003, iterations=3000, backward=backward).double()
        image = y.clone().requires_grad_()
        parts = torch.autograd.grad((layer(image) - sharp).square().sum(), [image, layer.log_gamma])
        gradients.append(parts)
    return max(float((a - b).norm() / a.norm()) for a, b in zip(*gradients, strict=True))


def main() -> None:
    parser(__doc__).parse_args()
    rows = [
        [backward, *(f"{in_fresh_process(peak, backward, depth):.0f}" for depth in DEPTHS)]
        for backward in ("unroll", "checkpoint", "implicit")
    ]
    table(["Peak MB of a step", *(f"{depth:,} iterations" for depth in DEPTHS)], rows)
    print("MB after 10, 100 and 1,000 steps:", *(f"{size:.0f}" for size in over_steps()))
    print(f"Implicit against unrolled gradients, when converged: {gradient_gap():.0e}")


if __name__ == "__main__":
    main()

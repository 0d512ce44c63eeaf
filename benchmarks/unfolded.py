"""A training step with a small network as the prior: ours, deepinv's unfolded ADMM, and by hand.

All three call the network equally often, under a periodic blur, on 8 × 1 × 64 × 64.
"""

import deepinv
import torch
from common import best_times, camera, noise, parser, shake, table
from torch import Tensor, nn
from torch.fft import irfft2, rfft2

import tvtorch

KERNEL, ITERATIONS, SIDE = shake(13), 10, 64


class Network(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        layers = [nn.Conv2d(a, b, 3, padding=1) for a, b in ((2, 16), (16, 16), (16, 1))]
        self.body = nn.Sequential(layers[0], nn.ReLU(), layers[1], nn.ReLU(), layers[2])

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        return x - 0.1 * self.body(torch.cat([x, sigma.expand_as(x)], 1))


def by_hand(y: Tensor, network: nn.Module, rho: Tensor) -> Tensor:
    padded = nn.functional.pad(KERNEL, (0, SIDE - len(KERNEL)) * 2)
    otf = rfft2(padded.roll((-(len(KERNEL) // 2),) * 2, (0, 1)))
    data, power, z, u = otf.conj() * rfft2(y), otf.abs().square(), y, torch.zeros_like(y)
    for _ in range(ITERATIONS):
        x = irfft2((data + rho * rfft2(z - u)) / (power + rho), y.shape[-2:])
        z = network(x + u, 0.01 / rho.sqrt())
        u = u + x - z
    return z


def main() -> None:
    parser(__doc__).parse_args()
    sharp = camera()[:SIDE].unflatten(1, (-1, SIDE)).movedim(1, 0)[:, None]
    y = tvtorch.Convolution(KERNEL)(sharp) + noise(sharp, 0.01)
    network, rho = Network(), torch.tensor(0.05, requires_grad=True)
    ours = tvtorch.ADMM(KERNEL, network, iterations=ITERATIONS, boundary="periodic", noise_std=0.01)
    physics = deepinv.physics.BlurFFT((1, SIDE, SIDE), KERNEL[None, None])
    theirs = deepinv.optim.ADMM(
        data_fidelity=deepinv.optim.L2(),
        prior=deepinv.optim.PnP(network),
        stepsize=20.0,
        g_param=0.04,
        max_iter=ITERATIONS,
        unfold=True,
        trainable_params=["stepsize", "g_param"],
    )
    models = {
        "tvtorch": lambda: ours(y),
        "deepinv": lambda: theirs(y, physics),
        "By hand": lambda: by_hand(y, network, rho),
    }
    steps = {n: lambda f=f: (f() - sharp).square().mean().backward() for n, f in models.items()}
    times = best_times(steps, rounds=20)
    rows = [[n, f"{1000 * t:.0f}", f"{t / times['tvtorch']:.2f}"] for n, t in times.items()]
    table(["A training step", "ms", "Over tvtorch's"], rows)


if __name__ == "__main__":
    main()

"""PSNR on Set12 under several blurs, for TV, DeconvNet and a trained layer; and the net's time."""

from functools import partial
from statistics import mean

import numpy as np
import torch
from common import best_times, camera, grey, noise, parser, photograph, psnr, shake, table
from scipy import ndimage

import tvtorch


@torch.no_grad()
def main() -> None:
    command = parser(__doc__, data=True)
    command.add_argument("--weights", help="a TVDeconv from tvtorch train, to score as well")
    arguments, net = command.parse_args(), tvtorch.DeconvNet.pretrained()
    scenes = [grey(path) for path in sorted(arguments.data.glob("set12/*.png"))]
    levin = [
        torch.tensor(np.loadtxt(path)).float()
        for path in sorted(arguments.data.glob("levin/kernels/*.txt"))
    ]
    shaken = [(x, levin[j % 8]) for i, x in enumerate(scenes) for j in (i, i + 4)]
    defocused = [(x, tvtorch.kernels.disk(4)) for x in scenes]
    softened = [(x, tvtorch.kernels.gaussian(1.6)) for x in scenes]
    # The cases, their noise, and by how many degrees the kernel that the methods get is turned.
    sets = {
        "Shake, 1% noise": (shaken, 0.01, 0),
        "Shake, 3% noise": (shaken, 0.03, 0),
        "Shake, 1% noise, the kernel turned by 3°": (shaken, 0.01, 3),
        "Defocus of radius 4, 1% noise": (defocused, 0.01, 0),
        "Gaussian of width 1.6, 1% noise": (softened, 0.01, 0),
    }
    methods = {
        "`deconvolve`": lambda y, kernel, _: tvtorch.deconvolve(y, kernel),
        "Net, noise given": lambda y, kernel, level: net(y, kernel, noise_std=level),
        "Net, noise estimated": lambda y, kernel, _: net(y, kernel),
        "Net, noise given, no correction": lambda y, kernel, level: net(
            y, kernel, noise_std=level, correct_kernel=False
        ),
    }
    if arguments.weights:
        layer = tvtorch.io.read_layer(arguments.weights)
        methods["Trained layer"] = lambda y, kernel, _: layer(y, kernel)
    rows = []
    for name, (cases, level, angle) in sets.items():
        scores = []
        for seed, (scene, kernel) in enumerate(cases):
            sharp, y = photograph(scene, kernel)
            y = y + noise(y, level, seed)
            given = torch.tensor(ndimage.rotate(kernel, angle, reshape=False)) if angle else kernel
            scores.append([psnr(method(y, given, level), sharp) for method in methods.values()])
        rows.append([name, *(f"{mean(column):.2f}" for column in zip(*scores, strict=True))])
    table(["Set12", *methods], rows)

    problem = camera() + noise(camera(), 0.01), shake(19)
    times = best_times(
        {"net": partial(net, *problem), "tv": partial(tvtorch.deconvolve, *problem, iterations=40)},
        30,
    )
    print(f"512 × 512: {times['net']:.3f} s, or {times['net'] / times['tv']:.1f} times deconvolve")


if __name__ == "__main__":
    main()

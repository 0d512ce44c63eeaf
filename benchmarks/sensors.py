"""PSNR under coarse sensors, mosaics and bursts, on scikit-image's colour photographs.

Only the operator is given. Light from outside the frame falls in, as in a camera.
"""

import warnings
from functools import partial
from statistics import mean

import torch
from common import noise, parser, psnr, shake, table
from skimage import data

import tvtorch
from tvtorch import Mosaic, Stack, Subsample
from tvtorch.kernels import gaussian

SIDE, MARGIN = 192, 12
SHIFTS = [(0, 0), (0, 1), (1, 0), (1, 1)]
# Each camera, and its noise.
CAMERAS = {
    "Coarse by 2": (Subsample(2) @ gaussian(1.2), 0.01),
    "Coarse by 3": (Subsample(3) @ gaussian(1.8), 0.01),
    "Shaken mosaic": (Mosaic() @ shake(15), 0.01),
    "Three shaken frames": (Stack([shake(15, seed) for seed in range(3)]), 0.03),
    "Four coarse frames": (
        Subsample(2) @ Stack([gaussian(0.8, 9).roll(s, (0, 1)) for s in SHIFTS]),
        0.01,
    ),
}


@torch.no_grad()
def main() -> None:
    parser(__doc__).parse_args()
    warnings.simplefilter("ignore")
    photos = data.astronaut(), data.coffee(), data.chelsea(), data.rocket()
    window = slice(60, 60 + SIDE + 2 * MARGIN)
    scenes = [torch.tensor(photo[window, 100:][:, window]).movedim(-1, 0) / 255 for photo in photos]
    methods = {
        "Colour TV": partial(tvtorch.deconvolve, tv="color"),
        "Filters": partial(tvtorch.deconvolve, prior="filters"),
        "`DeconvNet`": tvtorch.DeconvNet.pretrained(),
    }
    rows = []
    for name, (camera, level) in CAMERAS.items():
        pairs = []
        for seed, scene in enumerate(scenes):
            y = camera(scene)
            cut = MARGIN * y.shape[-1] // scene.shape[-1]
            y = y[..., cut:-cut, cut:-cut]
            pairs.append((y + noise(y, level, seed), scene[:, MARGIN:-MARGIN, MARGIN:-MARGIN]))
        scores = [mean(psnr(solve(y, camera), x) for y, x in pairs) for solve in methods.values()]
        rows.append([f"{name}, {level:.0%} noise", *(f"{score:.2f}" for score in scores)])
    table(["Camera", *methods], rows)


if __name__ == "__main__":
    main()

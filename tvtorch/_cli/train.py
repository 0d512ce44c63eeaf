"""Fit a layer to a folder of sharp images. Run it again to resume."""

import argparse
import hashlib
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import tvtorch
from tvtorch import io
from tvtorch._cli import batch, solving
from tvtorch._cli.messages import say
from tvtorch._files import check_writable
from tvtorch._layers import storage
from tvtorch._tensors import as_tensor, check_count, check_range
from tvtorch._training.cameras import CameraSynthesis, MixedSynthesis
from tvtorch._training.photographs import PhotographSynthesis
from tvtorch._training.run import Recipe, checkpoint_path, train
from tvtorch._training.synthesis import Synthesis
from tvtorch.priors import Filters
from tvtorch.priors._reading import NAMES

_DEFAULTS = {
    "tv": {"steps": 600, "batch": 4, "crop": 128, "rate": 0.05, "noise_std": [0.01]},
    "net": {"steps": 13_000, "batch": 2, "crop": 96, "rate": 0.005, "noise_std": [0.002, 0.05]},
    "filters": {"steps": 2000, "batch": 4, "crop": 72, "rate": 0.03, "noise_std": [0.002, 0.08]},
}
_KINDS = {"tv": "TVDeconv", "net": "DeconvNet", "filters": "Filters"}
# The packaged filters: how many, their side, and how many share a norm.
_FILTERS = {"count": 24, "size": 5, "group": 2}
# A higher floor in the loss discounts calm crops, and leaves the filters too weak for whole images.
_FLOOR_OF_FILTERS = 1e-4
_LAYER_OPTIONS = ("prior", "iterations", "gamma", "rho", "learn", "per_iteration", "tv", "backward")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, help="sharp images, whose floats are in [0, 1]")
    add("-o", "--output", type=Path, required=True, help="the weights file")
    add(
        "--method",
        choices=_DEFAULTS,
        default="tv",
        help="a layer (the default), DeconvNet, or the filters of a prior",
    )
    add("--init", metavar="FILE", help="start from this weights file, or from 'pretrained'")
    add("--overwrite", action="store_true", help="replace an output, or a run of another recipe")
    add = parser.add_argument_group("data").add_argument
    add("--kernel", help="as in deblur (default: random kernels, and for a network random cameras)")
    add("--noise-std", nargs="+", type=float, metavar="LEVEL", help="one, or the least and most")
    add("--crop", type=int, help="the side of a training crop")
    add("--validation", type=float, default=0.05, help="the share of images that is held out")
    add = parser.add_argument_group("optimiser").add_argument
    add("--steps", type=int)
    add("--batch", type=int, help="crops per step, in each process")
    add("--rate", type=float, help="the greatest learning rate")
    add("--seed", type=int, default=0)
    add("--checkpoint-every", type=int, default=100, metavar="STEPS")
    add("--device", default="cpu")
    add = parser.add_argument_group("DeconvNet").add_argument
    add("--width", type=int, help="of a new network, or to which --init's is widened")
    add("--camera", action="store_true", help="train on a camera's errors, as deblur meets them")
    add("--correctors", action="store_true", help="train only what corrects a wrong kernel")
    add(
        "--sensors",
        action="store_true",
        help="train only what is added for cameras other than one kernel",
    )
    add = parser.add_argument_group("the layer").add_argument
    add("--prior", choices=NAMES, help="default: tv")
    add("--iterations", type=int, help="default: 10")
    add("--gamma", type=float, help="the first value (default: learn a factor on the automatic)")
    add("--rho", type=float, help="likewise")
    add("--learn", nargs="+", choices=("gamma", "rho", "relaxation", "blur", "prior"))
    add("--per-iteration", action="store_true", default=None)
    add("--tv", choices=("isotropic", "anisotropic"))
    add("--backward", choices=("unroll", "checkpoint", "implicit"))


def run(options: argparse.Namespace) -> int:
    output = options.output
    check_writable(output)
    if output.exists() and not checkpoint_path(output).exists() and not options.overwrite:
        raise ValueError(f"{output} exists, with no checkpoint to resume. Pass --overwrite.")
    recipe, images = _recipe(options), _images(options.folder)
    recipe = _against_checkpoint(recipe, options, images)
    torch.manual_seed(options.seed)
    score = train(_layer(options, recipe), images, output, recipe)
    if os.environ.get("RANK", "0") == "0":
        print(f"{output}: {score:.2f} dB on the held-out images")
    return 0


def _recipe(options: argparse.Namespace) -> Recipe:
    defaults = _DEFAULTS[options.method]
    chosen = argparse.Namespace(**defaults | solving.given(options, defaults))
    for name in ("steps", "batch", "crop"):
        check_count(f"--{name}", getattr(chosen, name))
    check_count("--checkpoint-every", options.checkpoint_every)
    check_range("--rate", chosen.rate, zero=False)
    check_range("--validation", options.validation, zero=False, below=1)
    check_range("--noise-std", torch.tensor(chosen.noise_std), zero=False)
    kernel = options.kernel and io.read_kernel(options.kernel)
    if kernel is not None and kernel.ndim != 2:
        raise ValueError(f"The kernel has shape {tuple(kernel.shape)}. Give one with two axes.")
    least = 16 + (8 if kernel is None else max(kernel.shape))
    if chosen.crop < least:
        raise ValueError(
            f"--crop is {chosen.crop}, too small for the kernel. Give {least} or more."
        )
    noise = min(chosen.noise_std), max(chosen.noise_std)
    kind = PhotographSynthesis if options.camera else Synthesis
    synthesis = kind(chosen.crop, noise, kernel, flaws=options.method == "net")
    if options.sensors or options.method == "filters":
        if options.camera or options.correctors or kernel is not None:
            raise ValueError(
                "--sensors and --method filters draw cameras of their own. Leave --kernel, "
                "--camera and --correctors out."
            )
        synthesis = CameraSynthesis(chosen.crop, noise, plain=options.method == "filters")
    return Recipe(
        synthesis,
        chosen.steps,
        chosen.batch,
        chosen.rate,
        options.seed,
        options.validation,
        options.checkpoint_every,
        options.device,
        clip=0.1 if options.correctors else 1.0,
        floor=_FLOOR_OF_FILTERS if options.method == "filters" else Recipe.floor,
    )


def _against_checkpoint(
    recipe: Recipe, options: argparse.Namespace, images: list[Tensor]
) -> Recipe:
    """The recipe with its settings, and with whether it resumes. It must not resume another's."""
    synthesis, path = recipe.synthesis, checkpoint_path(options.output)
    settings = {
        "--kernel": None if synthesis.kernel is None else _digest([synthesis.kernel]),
        "--noise-std": list(synthesis.noise),
        "--crop": synthesis.crop,
        "--camera": options.camera,
        "--seed": recipe.seed,
        "--validation": recipe.validation,
        "folder of images": _digest(images),
    }
    settings |= {"--sensors": True} if options.sensors else {}
    # A network learns every camera, unless it is given one or goes on from a run with only kernels.
    special = options.kernel or options.camera or options.correctors or options.sensors
    earlier = storage.read(path).training.get("settings") or {} if path.exists() else None
    if options.method == "net" and not special and (earlier is None or "cameras" in earlier):
        settings["cameras"] = "any"
        recipe = replace(
            recipe, synthesis=MixedSynthesis(synthesis.crop, synthesis.noise, None, True)
        )
    # These only start a run, so they may be left out when it resumes.
    first = {f"--{name}": v for name, v in solving.given(options, ("init", "gamma", "rho")).items()}
    if not path.exists():
        return replace(recipe, settings=settings | first)
    stored = storage.read(path)
    old = stored.training.get("settings")
    if old is None:  # An older checkpoint shows only the kernel that its layer holds.
        old, held = settings | first, stored.state.get("blur.values")
        old |= {} if held is None or options.init else {"--kernel": _digest([held])}
    changed = [name for name, value in (settings | first).items() if old.get(name) != value]
    if stored.layer != _KINDS[options.method]:
        changed = ["--method"] * options.overwrite  # Without it, resuming names both layers.
    if changed and not options.overwrite:
        raise ValueError(
            f"{path} is a checkpoint of a run with another {' and '.join(changed)}. Give those of "
            "that run to resume it, or pass --overwrite to start afresh."
        )
    return replace(recipe, settings=settings | first if changed else old, resume=not changed)


def _digest(tensors: list[Tensor]) -> str:
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(f"{tuple(tensor.shape)}".encode() + tensor.numpy().tobytes())
    return digest.hexdigest()[:16]


def _layer(options: argparse.Namespace, recipe: Recipe) -> storage.Storable:
    chosen = solving.given(options, _LAYER_OPTIONS)
    if chosen and (options.method != "tv" or options.init):
        flag = next(iter(chosen)).replace("_", "-")
        raise ValueError(f"--{flag} describes a new layer of --method tv. Leave it out.")
    if options.method == "net":
        net = _network(options, recipe.resume)
        if options.correctors:
            net._learn_correctors()
        elif options.sensors:
            net._learn_sensors()
        return net.to(memory_format=torch.channels_last)
    for flag in ("width", "correctors", "camera", "sensors"):
        if getattr(options, flag) is not None and getattr(options, flag) is not False:
            raise ValueError(f"--{flag} is for a DeconvNet. Add --method net, or leave it out.")
    if options.method == "filters":
        path = None if options.init == "pretrained" else options.init
        return (
            Filters.pretrained(path) if options.init else Filters(channels=3, **_FILTERS)
        )._learn_rule()
    if options.init:
        return storage.load(options.init, tvtorch.TVDeconv)
    chosen.setdefault("iterations", 10)
    return tvtorch.TVDeconv(recipe.synthesis.kernel, **chosen)


def _network(options: argparse.Namespace, resume: bool) -> tvtorch.DeconvNet:
    """A run that resumes keeps its checkpoint's network, whatever 'pretrained' is by now."""
    checkpoint, width = checkpoint_path(options.output), options.width
    if width is not None:
        check_count("--width", width)
    if resume and checkpoint.exists():
        stored = storage.read(checkpoint)
        if stored.layer == "DeconvNet" and width in (None, stored.config.get("width")):
            return tvtorch.DeconvNet.pretrained(checkpoint)
    if not options.init:
        return tvtorch.DeconvNet(**solving.given(options, ["width"]))
    net = tvtorch.DeconvNet.pretrained(None if options.init == "pretrained" else options.init)
    if width is not None and width < net.width:
        raise ValueError(f"--width is {width}, and --init's is {net.width}. Give that or more.")
    return net if width is None else net._widened(width)


def _images(folder: Path) -> list[Tensor]:
    """Each readable image, as ``(C, H, W)`` in its own type."""
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder. Give a folder of sharp images.")
    images = []
    for path in batch.images_in(folder):
        try:
            picture = io.read_image(path)
            if picture.axes not in ("YX", "YXS") or not np.isfinite(picture.pixels).all():
                raise ValueError(f"{path} is not one finite grey or colour image.")
            images.append(as_tensor(np.atleast_3d(picture.pixels), "image").permute(2, 0, 1))
        except ValueError as error:
            say("warning", f"Skipping {path.name}: {error}")
    return images

"""One-line messages, which speak of flags where the library speaks of arguments."""

import re
import sys

from tqdm.auto import tqdm

_FLAGS = {
    "channel_axis=-1": "--channel-axis -1",
    "raise max_pixels": "raise --max-pixels",
    "set dtype to": "give --dtype",
    "have deconvolve or denoise ignore them with weights=torch.isfinite(image)": (
        "ignore them with --ignore-nan"
    ),
    "tvtorch.deconvolve": "--method tv",
    "use deconvolve": "use --method tv",
    "bounds=(0, 255)": "--bounds 0 255",
}


def say(level: str, message: object) -> None:
    text = " ".join(str(message).split()) or type(message).__name__
    for argument, flag in _FLAGS.items():
        text = text.replace(argument, flag)
    text = re.sub(r"\bndim=(\d)", r"--ndim \1", text)
    tqdm.write(f"tvtorch: {level}: {text}", file=sys.stderr)

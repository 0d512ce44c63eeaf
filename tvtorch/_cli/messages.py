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
    "saturation=255": "--saturation 255",
    "as tvtorch.kernels.from_measurement does": "as --measured does",
    'method="tv"': "--method tv",
    "Pass saturation= to": "Give --saturation to",
}


def explained(error: BaseException) -> str:
    text = str(error)
    exhausted = isinstance(error, MemoryError) or re.search("allocate memory|out of memory", text)
    if exhausted and "enough memory" not in text:
        return "There is not enough memory for it. Give a smaller --tile, or free some."
    foreseen = isinstance(error, ValueError | OSError | MemoryError | RuntimeError)
    return text if foreseen and text else f"{type(error).__name__}: {text}"


def say(level: str, message: object) -> None:
    if isinstance(message, BaseException):
        message = explained(message)
    text = " ".join(str(message).split())
    for argument, flag in _FLAGS.items():
        text = text.replace(argument, flag)
    text = re.sub(r"\bndim=(\d)", r"--ndim \1", text)
    tqdm.write(f"tvtorch: {level}: {text}", file=sys.stderr)

"""The version of the automatic rules. A change to a rule that alters a result needs a new one."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import torch

from tvtorch._compat.rules import EARLIER, EARLIER_FUNCTIONS, UNSTATED

VERSION = 2


class Rules(NamedTuple):
    """The present rules have them all."""

    linearizes: bool = True  # A blur of short reach is applied once each way in an iteration.
    mirrors: bool = True  # A symmetric kernel that reflects is solved by DCT.
    keeps_light: bool = True  # With an automatic gamma, a gain gives back what the prior took.
    caps_photon_noise: bool = True  # Stars do not pass for photon noise, even under plain TV.
    takes_read_noise: bool = True  # Counts below 0 show read noise.
    fits_noise_to_blur: bool = True  # The noise is also measured in the spectrum.
    adapts_to_blur: bool = True  # A function's gain and mixing count, and so does a huge kernel.
    fades_factors: bool = True  # A layer's learned factors count for less under strong noise.
    ignores_spikes: bool = True  # A function gives hot pixels no weight.


_PRESENT = Rules()
_of_functions: ContextVar[Rules | None] = ContextVar("rules", default=None)


def function_rules() -> Rules:
    return (None if torch.compiler.is_compiling() else _of_functions.get()) or _PRESENT


@contextmanager
def functions_as_of(version: int) -> Iterator[None]:
    """Have the functions in this thread follow the rules of a stored transform."""
    token = _of_functions.set(
        Rules(**EARLIER_FUNCTIONS) if version == UNSTATED else rules_of(version)
    )
    try:
        yield
    finally:
        _of_functions.reset(token)


def rules_of(version: int) -> Rules:
    if version != VERSION and version not in EARLIER:
        raise ValueError(
            f"The layer was made under version {version} of the automatic rules, and this release "
            f"knows up to {VERSION}. Upgrade tvtorch."
        )
    return Rules(**EARLIER.get(version, {}))

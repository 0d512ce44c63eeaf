"""The version of the automatic rules. A change to a rule that alters a result needs a new one."""

from typing import NamedTuple

from tvtorch._compat.rules import EARLIER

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


def rules_of(version: int) -> Rules:
    if version != VERSION and version not in EARLIER:
        raise ValueError(
            f"The layer was made under version {version} of the automatic rules, and this release "
            f"knows up to {VERSION}. Upgrade tvtorch."
        )
    return Rules(**EARLIER.get(version, {}))

"""How the automatic rules of earlier versions differ from the present ones.

A stored layer holds factors on the automatic gamma and rho, so it keeps the rules that it was made
under. A state that names no version has version 1.
"""

UNSTATED = 1

EARLIER: dict[int, dict[str, bool]] = {
    1: {
        "linearizes": False,
        "mirrors": False,
        "keeps_light": False,
        "caps_photon_noise": False,
        "takes_read_noise": False,
        "fits_noise_to_blur": False,
        "adapts_to_blur": False,
        "fades_factors": False,
    },
}

# The functions of version 1 had rules of their own, which a pickled transform keeps.
EARLIER_FUNCTIONS = {"fits_noise_to_blur": False, "adapts_to_blur": False, "ignores_spikes": False}

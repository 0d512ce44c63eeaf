"""From the option ``prior`` to a `Prior`."""

from collections.abc import Sequence
from typing import Any

from torch import nn

from tvtorch._admm.general import Term
from tvtorch._tensors import check_choice
from tvtorch.priors._base import Prior
from tvtorch.priors._denoiser import Denoiser
from tvtorch.priors._filters import FilterPrior, Filters, packaged
from tvtorch.priors._norms import NORMS
from tvtorch.priors._terms import Terms

NAMES = (*NORMS, "filters")


def read_prior(prior: Any) -> Prior:
    """``"auto"`` is TV, until the choice has been made."""
    if isinstance(prior, str):
        check_choice("prior", prior, (*NAMES, "auto"))
        return FilterPrior(packaged()) if prior == "filters" else NORMS.get(prior, NORMS["tv"])
    if isinstance(prior, Filters):
        return FilterPrior(prior)
    parts: list[Any] = list(prior) if isinstance(prior, (Sequence, nn.ModuleList)) else [prior]
    if parts and all([isinstance(part, Term) for part in parts]):
        return Terms(parts)
    if parts and all([callable(part) and not isinstance(part, (Filters, type)) for part in parts]):
        return Denoiser(prior)
    listed = ", ".join(repr(name) for name in NAMES)
    raise ValueError(
        f"prior is {prior!r:.80}, which is unknown. Choose one of {listed}, or give Filters, a "
        "denoiser, a list of denoisers, or a list of Term."
    )

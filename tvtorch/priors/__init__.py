"""Priors that train. Give one as the ``prior=`` of `tvtorch.deconvolve` or `tvtorch.ADMM`."""

from tvtorch._names import publish
from tvtorch.priors._filters import Filters

__all__ = ["Filters"]
publish(__name__)

"""Remove blur from images, with ADMM solvers that are also PyTorch layers."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from tvtorch import kernels, priors, prox
from tvtorch import stored as stored
from tvtorch._admm.general import Term, admm
from tvtorch._admm.monitor import Info
from tvtorch._krylov.arnoldi import arnoldi
from tvtorch._krylov.function import kadmm
from tvtorch._krylov.layer import KADMM
from tvtorch._names import publish
from tvtorch._net.layer import DeconvNet
from tvtorch._operators.composite import Stack
from tvtorch._operators.convolution import Convolution
from tvtorch._operators.grid import GridBlur
from tvtorch._operators.kronecker import KroneckerBlur
from tvtorch._operators.sampling import Mosaic, Subsample
from tvtorch._photo.deblur import deblur, estimate_kernel
from tvtorch._tv.functions import deconvolve, denoise
from tvtorch._tv.layers import ADMM, TVDeconv, TVDenoise

__version__ = "0.1.0"
__all__ = [
    "ADMM",
    "KADMM",
    "Convolution",
    "DeconvNet",
    "GridBlur",
    "Info",
    "KroneckerBlur",
    "Mosaic",
    "Stack",
    "Subsample",
    "TVDeconv",
    "TVDenoise",
    "Term",
    "admm",
    "arnoldi",
    "deblur",
    "deconvolve",
    "denoise",
    "estimate_kernel",
    "kadmm",
    "kernels",
    "priors",
    "prox",
]
publish(__name__)

if TYPE_CHECKING:
    from tvtorch import io as io
    from tvtorch import plot as plot
    from tvtorch import transforms as transforms


def __getattr__(name: str) -> ModuleType:
    """The modules whose own imports are slow wait until they are used."""
    if name in ("io", "plot", "transforms"):
        return importlib.import_module(f"tvtorch.{name}")
    raise AttributeError(f"module 'tvtorch' has no attribute {name!r}")

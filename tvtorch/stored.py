"""The names by which pickles, as from ``torch.save(model)``, find what is inside a layer.

Nothing here is for calling. These paths stay the same wherever the code moves.
"""

from functools import partial

from tvtorch._admm.monitor import LoopOptions
from tvtorch._compat.pickles import alias_old_paths
from tvtorch._krylov.arnoldi import Krylov
from tvtorch._krylov.function import kadmm
from tvtorch._names import publish
from tvtorch._net.attention import Attention
from tvtorch._net.corrector import Corrector
from tvtorch._net.refiner import Block, Refiner, Round
from tvtorch._net.sensors import SensorNet
from tvtorch._net.unet import ColorNetwork, Conv3x3, PriorNetwork
from tvtorch._operators.composite import BareKernel, Function, Product
from tvtorch._operators.factors import GaussianFactor, MatrixFactor
from tvtorch._operators.kernel import Kernel
from tvtorch._tv.options import TVOptions
from tvtorch.priors._filters import FilterRule

__all__: list[str] = []

_OF_LAYERS = (FilterRule, Kernel, Krylov, LoopOptions, TVOptions)
_OF_NETWORKS = (ColorNetwork, Conv3x3, Corrector, PriorNetwork, SensorNet)
_OF_REFINERS = (Attention, Block, Refiner, Round)
_OF_OPERATORS = (BareKernel, Function, GaussianFactor, MatrixFactor, Product)
_PARTS = (*_OF_LAYERS, *_OF_NETWORKS, *_OF_REFINERS, *_OF_OPERATORS)
publish(__name__, [part.__name__ for part in _PARTS])

# In a pickle of format 2, `kadmm` has no relaxation unless that is asked for.
_plain_kadmm = partial(kadmm, relaxation=1.0)

alias_old_paths()

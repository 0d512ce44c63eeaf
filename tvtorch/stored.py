"""The names by which pickles, as from ``torch.save(model)``, find what is inside a layer.

Nothing here is for calling. These paths stay the same wherever the code moves.
"""

import importlib
import sys
from functools import partial
from types import ModuleType

from tvtorch._admm.monitor import LoopOptions
from tvtorch._krylov.arnoldi import Krylov
from tvtorch._krylov.function import kadmm
from tvtorch._names import publish
from tvtorch._net.corrector import Corrector
from tvtorch._net.unet import Conv3x3, PriorNetwork
from tvtorch._operators.factors import GaussianFactor, MatrixFactor
from tvtorch._operators.kernel import Kernel
from tvtorch._tv.options import TVOptions

__all__: list[str] = []

_PARTS = (Conv3x3, Corrector, GaussianFactor, Kernel, Krylov, LoopOptions, MatrixFactor)
publish(__name__, [part.__name__ for part in (*_PARTS, PriorNetwork, TVOptions)])

# In a pickle of format 2, `kadmm` has no relaxation unless that is asked for.
_plain_kadmm = partial(kadmm, relaxation=1.0)

# What pickles of format 2 name, where that has moved since: "old module:name", and the new path.
_MOVED = {
    "_admm.monitor:Watch": "tvtorch.stored:LoopOptions",
    "_nn.corrector:Corrector": "tvtorch.stored:Corrector",
    "_nn.kadmm:KADMM": "tvtorch._krylov.layer:KADMM",
    "_nn.net:DeconvNet": "tvtorch._net.layer:DeconvNet",
    "_nn.prior:PriorNetwork": "tvtorch.stored:PriorNetwork",
    "_nn.prior:_Filters": "tvtorch.stored:Conv3x3",
    "_nn.tv:TVDeconv": "tvtorch._tv.layers:TVDeconv",
    "_nn.tv:TVDenoise": "tvtorch._tv.layers:TVDenoise",
    "_operators.arnoldi:Krylov": "tvtorch.stored:Krylov",
    "_operators.arnoldi:arnoldi": "tvtorch._krylov.arnoldi:arnoldi",
    "_restore.kadmm:kadmm": "tvtorch.stored:_plain_kadmm",
    "_restore.model:Model": "tvtorch.stored:TVOptions",
    "_restore.tv:deconvolve": "tvtorch._tv.functions:deconvolve",
    "_restore.tv:denoise": "tvtorch._tv.functions:denoise",
}


def _alias(old: str, new: str) -> None:
    (old_module, old_name), (module, name) = f"tvtorch.{old}".split(":"), new.split(":")
    home = sys.modules.setdefault(old_module, ModuleType(old_module))
    setattr(home, old_name, getattr(importlib.import_module(module), name))
    # A process that first meets tvtorch inside a pickle imports the old module's package too.
    package = old_module.rpartition(".")[0]
    sys.modules.setdefault(package, ModuleType(package))


for _old, _new in _MOVED.items():
    _alias(_old, _new)

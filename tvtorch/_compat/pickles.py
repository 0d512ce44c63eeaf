"""The private paths that pickles of format 2 name."""

import importlib
import sys
from types import ModuleType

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


def alias_old_paths() -> None:
    for old, new in _MOVED.items():
        _alias(old, new)


def _alias(old: str, new: str) -> None:
    (old_module, old_name), (module, name) = f"tvtorch.{old}".split(":"), new.split(":")
    home = sys.modules.setdefault(old_module, ModuleType(old_module))
    setattr(home, old_name, getattr(importlib.import_module(module), name))
    # A process that first meets tvtorch inside a pickle imports the old module's package too.
    package = old_module.rpartition(".")[0]
    sys.modules.setdefault(package, ModuleType(package))

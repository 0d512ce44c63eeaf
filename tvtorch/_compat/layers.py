"""Completing the layers and the states that older releases stored."""

from typing import Any

import torch
from torch import Tensor

from tvtorch._compat.rules import UNSTATED


def with_later_parts(state: dict[str, Any]) -> dict[str, Any]:
    """A pickled layer's attributes. Format 2 has no background, and none before has its rules."""
    if "background" not in state["_buffers"] and "background" not in state["_parameters"]:
        state = {"background": None} | state
    if "_rules" in state:
        return state
    options, automatic = state.get("_options") or state["_model"], state["_buffers"]["automatic"]
    buffers = state["_buffers"] | {"rules": automatic.new_tensor(UNSTATED)}
    return state | {"_buffers": buffers, "_rules": UNSTATED, "_terms": None, "prior": options.prior}


def complete_state(state: dict[str, Tensor], prefix: str) -> None:
    """Give a layer's state the version of its rules, if it has none."""
    if prefix + "log_gamma" in state and prefix + "rules" not in state:
        state[prefix + "rules"] = torch.tensor(UNSTATED).to(state[prefix + "log_gamma"])

"""Proximal operators: each gives ``argmin_z g(z) + ½‖z - x‖²``, and is differentiable."""

from tvtorch._names import publish
from tvtorch.prox._closed_form import group_threshold, project_ball, project_box, soft_threshold
from tvtorch.prox._tv1d import tv1d

__all__ = ["group_threshold", "project_ball", "project_box", "soft_threshold", "tv1d"]
publish(__name__)

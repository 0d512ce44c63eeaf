import numpy as np
import torch
from references import close

from tvtorch._tensors import asinh


def test_asinh_is_numpys_and_has_its_slope_at_zero():
    x = torch.tensor([-1e6, -3.0, -1e-3, -0.0, 0.0, 0.2, 50.0], requires_grad=True)
    close(asinh(x), torch.tensor(np.arcsinh(x.detach().numpy())), 2e-6)
    close(torch.autograd.grad(asinh(x).sum(), x)[0], (1 + x**2) ** -0.5, 1e-6)

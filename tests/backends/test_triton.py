"""The kernels for GPUs, without one: interpreted, and compiled for each family of card."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from references import close, pure, rand, shake

import tvtorch
from tvtorch._backends import trial

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs Triton")


def test_in_the_interpreter():
    command = [sys.executable, "-m", "pytest", "-q", Path(__file__).with_name("interpreted.py")]
    variables = os.environ | {"TRITON_INTERPRET": "1"}
    result = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-5000:]


@pytest.mark.parametrize(
    "target",
    [("cuda", 75, 32), ("cuda", 90, 32), ("cuda", 120, 32), ("hip", "gfx942", 64)],
    ids=str,
)
def test_each_kernel_compiles(monkeypatch, target):
    import triton
    from triton.backends.compiler import GPUTarget

    from tvtorch._backends.cuda import calls

    def kind(value, path, constants):
        """As in a launch, which makes a constant of any integer that is 1."""
        if isinstance(value, tuple):
            return tuple(kind(part, (*path, i), constants) for i, part in enumerate(value))
        if isinstance(value, torch.Tensor):
            return "*fp32"
        constants.update({path: 1} if value == 1 else {})
        return "constexpr" if value == 1 else "i32"

    def compile_instead(kernel, _planes, _size, *arguments):
        pairs = list(zip(kernel.params, (*arguments, calls.BLOCK), strict=True))
        constants = {(p.num,): value for p, value in pairs if p.is_constexpr}
        signature = {
            p.name: "constexpr" if p.is_constexpr else kind(v, (p.num,), constants)
            for p, v in pairs
        }
        source = triton.compiler.ASTSource(kernel, signature, constants)
        built = triton.compile(source, target=GPUTarget(*target))
        sizes[kernel.__name__] = len(built.asm["cubin" if target[0] == "cuda" else "hsaco"])

    sizes = {}
    monkeypatch.setattr(calls, "_launch", compile_instead)
    for sides in ((9, 11), (3, 9, 11)):
        for name, arguments in trial.cases(torch.device("cpu"), torch.float32, sides):
            # Planes under the isotropic norm, and volumes under the other.
            if not name.startswith("variation") or arguments[
                6 if name == "variation_step" else 8
            ] == (len(sides) == 2):
                getattr(calls, name)(*arguments)
    assert len(sizes) == 5
    assert min(sizes.values()) > 1000


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_layer_in_a_cuda_graph():
    layer, y = tvtorch.TVDeconv(shake(), iterations=5).cuda(), rand(2, 3, 50, 61).float().cuda()
    graph = torch.cuda.CUDAGraph()
    with torch.no_grad():
        layer(y)
        with torch.cuda.graph(graph):
            x = layer(y)
        y.uniform_()
        graph.replay()
        with pure():
            close(x, layer(y), 1e-3)

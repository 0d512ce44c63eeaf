"""The layout, the examples in the manual, and the plots."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import tvtorch

ROOT = Path(__file__).parents[1]
LEVELS = [
    {"_cli", "plot", "stored"},
    {"io"},
    {"transforms"},
    {"_training"},
    {"_photo"},
    {"_net"},
    {"_tv", "_krylov"},
    {"priors"},
    {"_layers"},
    {"_inputs"},
    {"_admm"},
    {"_backends"},
    {"_operators", "prox", "kernels"},
    {"_processes", "_compat"},
    {"_memory"},
    {"_tensors", "_files", "_names", "_types", "_warnings"},
]


def test_imports_point_only_downward():
    level = {name: i for i, names in enumerate(LEVELS) for name in names}
    for path in (ROOT / "tvtorch").rglob("*.py"):
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("tvtorch"):
                for other in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert own in (other, "__init__", "__main__") or level[other] > level[own], path


def test_importing_loads_nothing_heavy():
    heavy = {"numba", "scipy", "torchvision", "matplotlib", "tifffile", "torch._dynamo"}
    code = f"import sys, tvtorch; sys.exit(sorted({heavy} & set(sys.modules)) or 0)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_the_examples_of_each_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    if not blocks:
        pytest.skip("The page has no Python.")
    exec("\n".join(blocks), {})


def test_compare_gives_the_psnr_and_the_zoom():
    sharp = torch.rand(3, 20, 30) / 2
    figure = tvtorch.plot.compare(
        {"a": sharp + 0.1}, reference=sharp, zoom=(2, 3, 5), bounds=(0, 1)
    )
    assert [axes.get_title() for axes in figure.axes[:2]] == ["a, 20.00 dB", "reference"]
    assert (
        figure.axes[3].images[0].get_array() == sharp[:, 2:7, 3:8].permute(1, 2, 0).numpy()
    ).all()

"""Whatever keeps the kernels from working costs one warning, and no result."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from references import camera, close, photograph, shake

import tvtorch
from tvtorch._backends import choice

WORK = """
import sys, warnings, torch, tvtorch
{sabotage}
y, kernel = torch.load("problem.pt")
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    layer = tvtorch.TVDeconv(kernel, iterations=3)
    layer(y).sum().backward()
    with torch.no_grad():
        net = tvtorch.DeconvNet.pretrained()(y, kernel, noise_std=0.01)
    results = [tvtorch.deconvolve(y, kernel), net, tvtorch.prox.tv1d(y, 0.1)]
torch.save((results, [str(warning.message) for warning in caught]), "results.pt")
"""
FULL_DISK = """
from numba.core.caching import IndexDataCacheFile
def save(*_): raise OSError(28, "No space left on device")
IndexDataCacheFile.save = save
"""
TV1D = """
import torch, tvtorch
from tvtorch._backends import choice
tvtorch.prox.tv1d(torch.rand(9), 0.1)
print(sum(choice.kernels()._denoise_rows.stats.cache_hits.values()))
"""


JOBS = """
import torch, tvtorch
from pathlib import Path
y = torch.rand(200, 200)
first = tvtorch.denoise(y)
for _ in range(3):
    tvtorch.denoise(y[:40, :40])
print(len(list(Path("cache").rglob("*.nbc"))))
print(float((tvtorch.denoise(y) - first).abs().max()), len(list(Path("cache").rglob("*.nbc"))))
"""


def python(code, folder, **environment):
    command = [sys.executable, "-c", code]
    variables = os.environ | environment
    return subprocess.run(
        command, cwd=folder, env=variables, check=True, capture_output=True, text=True
    )


@pytest.mark.parametrize(
    ("sabotage", "environment", "cause"),
    [
        ("", {"NUMBA_DISABLE_JIT": "1"}, "NUMBA_DISABLE_JIT"),
        (FULL_DISK, {"NUMBA_CACHE_DIR": "cache"}, "No space left"),
        ("import numba.core.caching as c; del c.FunctionCache", {}, "FunctionCache"),
        ("sys.modules['numba'] = None", {}, "numba"),
    ],
    ids=["no jit", "full disk", "moved name", "no numba"],
)
def test_it_warns_once_and_takes_the_plain_path(tmp_path, sabotage, environment, cause):
    y, kernel = photograph(camera(28), shake(5))[1], shake(5)
    torch.save((y, kernel), tmp_path / "problem.pt")
    python(WORK.format(sabotage=sabotage), tmp_path, **environment)
    results, (message,) = torch.load(tmp_path / "results.pt")
    assert cause in message
    close(results[0], tvtorch.deconvolve(y, kernel), 1e-3)
    close(results[1], tvtorch.DeconvNet.pretrained()(y, kernel, noise_std=0.01), 2e-3)
    close(results[2], tvtorch.prox.tv1d(y, 0.1), 1e-6)


@pytest.mark.parametrize(
    ("owner", "name"),
    [(torch._C, "_are_functorch_transforms_active"), (torch.autograd.forward_ad, "_current_level")],
)
def test_a_private_name_that_torch_moves(monkeypatch, owner, name):
    y = torch.rand(24, 24)
    expected = tvtorch.deconvolve(y, shake(5))
    monkeypatch.setattr(choice, "_failures", [])
    monkeypatch.delattr(owner, name)
    with pytest.warns(RuntimeWarning, match=name):
        close(tvtorch.deconvolve(y, shake(5)), expected, 1e-3)


def test_a_cache_goes_stale_with_any_source_and_a_damaged_one_is_rebuilt(tmp_path):
    package = tmp_path / "tvtorch"
    shutil.copytree(Path(tvtorch.__file__).parent, package, ignore=shutil.ignore_patterns("__py*"))

    def loaded():
        result = python(TV1D, tmp_path, NUMBA_CACHE_DIR="cache")
        return int(result.stdout), "cache was damaged" in result.stderr

    assert [loaded(), loaded()] == [(0, False), (1, False)]
    with open(package / "_backends/cpu/simd.py", "a") as file:
        file.write("# An update.\n")
    assert loaded() == (0, False)
    for index in tmp_path.rglob("*.nbi"):
        index.write_bytes(b"")
    assert loaded() == (0, True)
    assert not list(tmp_path.rglob("_taut_string*.nbi"))


def test_a_small_job_on_a_new_machine_waits_for_the_compiler_only_if_it_repeats(tmp_path):
    result = python(JOBS, tmp_path, NUMBA_CACHE_DIR="cache")
    before, difference, after = map(float, result.stdout.split())
    assert before == 0 < after
    assert difference < 1e-3
    assert "Warning" not in result.stderr

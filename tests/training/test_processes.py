import subprocess

from command import TORCHRUN

JOIN = """
import weakref, torch
from tvtorch._processes import joined

with joined("cpu"):
    group = weakref.ref(torch.distributed.group.WORLD)
    torch.optim.Adam([torch.zeros(1, requires_grad=True)])
assert group() is None, "The group's threads can abort the interpreter as it exits."
"""


def test_the_group_ends_with_the_work(tmp_path):
    script = tmp_path / "join.py"
    script.write_text(JOIN)
    subprocess.run([*TORCHRUN, script], check=True)

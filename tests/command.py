"""Running the command in tests."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import torch
from references import camera

from tvtorch import io
from tvtorch._cli import main

TORCHRUN = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--standalone"]
TORCHRUN += ["--local-addr=127.0.0.1", "--rdzv-endpoint=127.0.0.1:0"]


def run(line):
    return main(line.split())


def load(path):
    return torch.tensor(io.read_image(path).pixels.astype(np.float32))


def folder(name, count, side=24):
    os.mkdir(name)
    for i in range(count):
        io.write_image(f"{name}/{i}.png", 255 * camera(side).roll(5 * i, 0), dtype=np.uint8)


def killed_after(line, condition):
    with subprocess.Popen([sys.executable, "-m", "tvtorch", *line.split()]) as process:
        deadline = time.monotonic() + 240
        while not condition() and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.005)
        process.kill()
    assert process.returncode == -signal.SIGKILL

import numpy as np
import pytest
from references import camera, photograph, shake

from tvtorch import io


@pytest.fixture(autouse=True)
def sharp(tmp_path, monkeypatch):
    """A folder with in.png and its kernel k.txt, and the sharp picture."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    sharp, blurred = photograph(camera(64), shake(7))
    io.write_image("in.png", 255 * blurred.clamp(0, 1), dtype=np.uint8)
    np.savetxt("k.txt", shake(7))
    return 255 * sharp

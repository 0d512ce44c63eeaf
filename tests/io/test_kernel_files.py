import numpy as np
import pytest
import torch
from references import close

from tvtorch import io, kernels

TABLE = [[0, 0.25, 1], [1.5e-3, 2, 0.5]]


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "kernel.txt").write_bytes(text.encode(encoding))
    return io.read_kernel(tmp_path / "kernel.txt")


@pytest.mark.parametrize(
    "text",
    [
        "0 0.25 1\n0.0015 2 0.5",
        "   0.0000e+00   2.5000e-01   1.0000e+00\r\n   1.5000000E-03   2.0e+00   5.0e-01\r\n",
        "0,0.25,1\r0.0015,2,.5\r",
        "0, 0.25, 1,\n0.0015, 2, 0.5,\n",
        "0\t0,25\t1\t\n0,0015\t2\t0,5\t\n",
        "0 0,25 1\n1,5e-3 2 0,5\n",
        "sep=;\n0;0,25;1\n;;\n0,0015;2;0,5\n\n",
        '"0","0,25","1"\n"0,0015","2","0,5"\n',
        "0|0.25|1\n0.0015|2|0.5\n",
        "PSF of lens 3, 2 x 3\n\n0,0.25,1\n0.0015,2,0.5\n",
        "Kernel;;\n0;0.25;1\n0.0015;2;0.5\n",
        "# saved by NumPy\n0 0.25 1 % first row\n0.0015 2 0.5\n",
        " \tX0\tX1\tX2\n1\t0\t0.25\t1\n2\t0.0015\t2\t0.5\n",
        ",0,1,2\n0,0,0.25,1\n1,0.0015,2,0.5\n",
        ",0,0.25,1\n,0.0015,2,0.5\n",
        "k = [0 0.25 1; 0.0015 2 0.5];",
        "[[0, 0.25, 1],\n [0.0015, 2, 0.5]]",
        "0\u00a00.25\u00a01\n1.5e\u22123\u00a02\u00a00.5",
    ],
)
def test_tables_as_people_save_them(tmp_path, text):
    close(read(tmp_path, text), TABLE, 1e-7)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(tmp_path, encoding):
    close(read(tmp_path, "Größe in µm\r\n0\t0.25\t1\r\n0.0015\t2\t0.5\r\n", encoding), TABLE, 1e-7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no table"),
        ("1 2 3\n4 5\n", "line 2 has 2 numbers"),
        ("1 2 3\n4 x 6\n", "line 2 has 'x'"),
        ("1 2.o 3\n4 5 6\n", "line 1 has '2.o'"),
        ("#DIV/0!,2,3\n4,5,6\n", "line 1 has '#DIV/0!'"),
        ("n/a 2\n4 5\n", "line 1 has 'n/a'"),
        ("1;;3\n4;5;6\n", "empty cell"),
        ("0,25\n0,5\n0,25\n", "decimal marks or separators"),
        ("12;1,234\n7;9\n", "decimal or thousands"),
        ("0,5;0.5\n1;1\n", "decimal mark is unclear"),
        ("0,1,2\n0,0.1,0.1\n0.1,0.2,0.1\n", "counts up"),
        ("0,1,2,3,4\n1,4,6,4,1\n1,4,6,4,1\n", "counts up"),
        (str(np.ones((40, 40))), "in place of some numbers"),
        ("[[1 2 3]\n [4 5]]", "of one length"),
        ("[[1 2]\n [4 5]]\n[[1 2]\n [4 5]]", "one array|of one length"),
        ("1 NaN\n1 1\n", "NaN"),
        ("1 -1\n", "sums to zero"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


def test_descriptions():
    assert torch.equal(io.read_kernel("gaussian:2"), kernels.gaussian(2))
    assert torch.equal(io.read_kernel("motion:15,30"), kernels.motion(15, 30))
    assert io.read_kernel("gaussian:2,1,1").shape == (1, 1, 13, 7, 7)
    for wrong in ("disk:", "disk:1,2", "box:3", "gaussian:1e9"):
        with pytest.raises(ValueError, match="like gaussian:2"):
            io.read_kernel(wrong)


def test_images(tmp_path):
    grey = np.arange(30, dtype=np.uint8).reshape(5, 6)
    cases = {
        "grey.png": (grey, grey),
        "rgb.png": (np.dstack([grey] * 3), grey),
        "color.png": (np.dstack([grey, grey + 1, grey]), np.stack([grey, grey + 1, grey])[None]),
        "stack.tif": (np.stack([grey] * 2), np.stack([grey] * 2)[None, None]),
    }
    for name, (stored, expected) in cases.items():
        io.write_image(tmp_path / name, stored)
        close(io.read_kernel(tmp_path / name), expected)


@pytest.mark.parametrize(
    "show",
    [
        str,
        repr,
        lambda k: repr(k.astype(np.float32)),
        lambda k: repr(torch.tensor(k)),
        lambda k: str(k.tolist()),
    ],
)
@pytest.mark.parametrize("shape", [(12, 12), (2, 30), (3, 5, 9)])
def test_printed_arrays_keep_their_shape_however_their_lines_wrap(tmp_path, show, shape):
    kernel = np.random.default_rng(0).random(shape) / 50
    close(read(tmp_path, show(kernel)), kernel, 1e-4)


@pytest.mark.parametrize("kernel", [np.outer(*[[1, 4, 6, 4, 1]] * 2), np.full((3, 5), 2.5)])
@pytest.mark.parametrize(("header", "index"), [(True, False), (False, True), (True, True)])
@pytest.mark.parametrize("separator", ",; ")
def test_the_labels_of_pandas_are_no_part_of_the_kernel(tmp_path, kernel, header, index, separator):
    rows = [[i] * index + row for i, row in enumerate(kernel.tolist())]
    rows = [[""] * index + list(range(5))] * header + rows
    close(read(tmp_path, "\n".join(separator.join(map(str, row)) for row in rows)), kernel)


def test_a_kernel_that_counts_up_is_kept(tmp_path):
    close(read(tmp_path, "0 1 2 3\n4 5 6 7\n8 9 10 11"), np.arange(12).reshape(3, 4))
    close(read(tmp_path, "k = [1 2 ...\n 3; 2 4 2; 1 2 1]"), [[1, 2, 3], [2, 4, 2], [1, 2, 1]])

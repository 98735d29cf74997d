"""Kernels are compiled once, kept in a cache that may be damaged or read-only, and linked without Numba."""

import subprocess
import sys

import numpy as np
import pytest

import pyomo_sbb.plugin.run  # noqa: F401 (declares every kernel)
from pyomo_sbb.form.values import is_integral
from pyomo_sbb.jit import cache, kernels, prepare
from pyomo_sbb.jit.linker import Code

CODE = Code(b"machine code", "entry", ["exp"])
NAME = "kernel.digest.target"


@pytest.fixture
def folders(tmp_path, monkeypatch):
    found = [tmp_path / "first", tmp_path / "second"]
    monkeypatch.setattr(cache, "_folders", lambda: found)
    return found


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("content", [b"", b"[1]", b"\xff\x00 no machine code"])
def test_a_damaged_entry_counts_as_missing_and_is_replaced(folders, suffix, content):
    cache.write(NAME, CODE)
    (folders[0] / f"{NAME}.{suffix}").write_bytes(content)
    assert cache.read(NAME) is None
    cache.write(NAME, CODE)
    assert cache.read(NAME) == CODE


def test_no_two_kernels_share_a_name():
    names = [function.__name__ for function in kernels.KERNELS]
    assert len(names) == len(set(names)) > 40


def test_a_folder_that_cannot_be_written_is_passed_over(folders):
    folders[0].write_text("a file in the folder's place")
    cache.write(NAME, CODE)
    assert cache.read(NAME) == CODE


def test_a_warm_cache_needs_no_writing(folders, monkeypatch):
    function = is_integral.__wrapped__
    cache.write(kernels.entry_name(function), CODE)
    monkeypatch.setattr(cache, "write", None)
    monkeypatch.setattr(kernels, "KERNELS", [function])
    monkeypatch.setattr(kernels, "_code", {})
    assert list(prepare().values()) == [CODE]


def test_a_kernel_is_compiled_even_if_no_folder_can_keep_it(folders, monkeypatch):
    for folder in folders:
        folder.write_text("a file in the folder's place")
    monkeypatch.setattr(kernels, "KERNELS", [is_integral.__wrapped__])
    monkeypatch.setattr(kernels, "_code", {})
    (code,) = prepare().values()
    assert kernels.linker.link("is_integral", code)(np.array([1.0, 2.5]), np.array([0]))


@pytest.mark.parametrize(
    "arguments",
    [
        (np.zeros(2),),
        ([0.0], np.zeros(1, np.int64)),
        (np.zeros(2), np.zeros(1, np.int32)),
        (np.zeros(4)[::2], np.zeros(1, np.int64)),
        (np.zeros((2, 2)), np.zeros(1, np.int64)),
    ],
)
def test_wrong_arguments_raise_instead_of_being_misread(arguments):
    with pytest.raises(TypeError, match="is_integral takes"):
        is_integral(*arguments)


def test_no_kernel_needs_numba_at_run_time():
    symbols = {symbol for code in prepare().values() for symbol in code.symbols}
    assert symbols and not [symbol for symbol in symbols if symbol.lower().startswith(("numba", "nrt"))]


def test_a_solve_with_a_warm_cache_does_not_import_numba():
    prepare()
    script = "import runpy, sys; runpy.run_path('examples/pooling.py', run_name='__main__')\n"
    script += "assert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=cache.IN_PACKAGE.parents[2])

import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from numba.core import event

from hisrd._numerics.compiling import helper, kernel


def squares(x):
    found = np.empty(len(x))
    for i in range(len(x)):
        found[i] = x[i] ** 2
    return found


def has_machine_code(dispatcher):
    dispatcher.compile("(float64[::1],)")
    (compiled,) = dispatcher.overloads.values()
    return bool(compiled.library.get_pointer_to_function(compiled.fndesc.mangled_name))


def test_a_helper_has_machine_code_only_inside_its_callers():
    helped = helper(squares)
    assert not has_machine_code(helped._compiled) and has_machine_code(numba.njit(squares))
    assert numba.njit(lambda x: helped(x)[1])(np.array([1.0, 3.0])) == 9 == helped([1.0, 3.0])[1]


class PressCtrlC(event.Listener):
    def on_start(self, _):
        pass

    def on_end(self, _):
        signal.raise_signal(signal.SIGINT)


def test_ctrl_c_is_raised_once_the_kernel_is_whole(hears_ctrl_c):
    compiled = kernel(eval("lambda x: 2 * x"))  # Without a source file it is never in the cache.
    with pytest.raises(KeyboardInterrupt), event.install_listener("numba:run_pass", PressCtrlC()):
        compiled(1.5)
    assert len(compiled.signatures) == 1 and compiled(1.5) == 3
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_kernel_compiles_in_a_thread_that_cannot_handle_signals(hears_ctrl_c):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(kernel(eval("lambda x: 2 * x")), 1.5).result() == 3


def test_a_cache_that_names_a_class_which_an_update_removed_is_passed_over(root, tmp_path):
    package = shutil.copytree(
        root / "hisrd", tmp_path / "hisrd", ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "_user.py").write_text(
        "from ._numerics.compiling import kernel\nfrom ._named import pair\n"
        "@kernel\ndef first(of): return of[0]\n"
        "print(first(pair))"
    )
    for name in ("Old", "Renamed"):
        (package / "_named.py").write_text(
            f"import collections\n{name} = collections.namedtuple('{name}', 'a b')\npair = {name}(1, 2)"
        )
        assert (
            subprocess.check_output([sys.executable, "-c", "import hisrd._user"], cwd=tmp_path).strip()
            == b"1"
        )
    assert list(package.glob("__pycache__/_user.first*.nbi"))

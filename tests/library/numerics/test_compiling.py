import numba
import numpy as np

from hisrd._numerics.compiling import helper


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

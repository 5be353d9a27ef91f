"""Work in a copy of the process."""

import os
import sys

import pytest

from rdm_pyomo.lp import forks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux is forked")


@pytest.fixture
def allowed(monkeypatch):
    monkeypatch.setattr(forks, "_own_processes", {os.getpid()})
    monkeypatch.setattr(forks, "cores", lambda: 2)


def done_here(sizes):
    found = list(forks.in_halves(lambda block: (block, os.getpid()), range(len(sizes)), sizes))
    assert [block for block, _ in found] == list(range(len(sizes)))
    return [process == os.getpid() for _, process in found]


def test_a_caller_s_process_is_never_copied():
    assert done_here([1, 1]) == [True, True]


def test_a_copy_takes_the_later_half_by_size(allowed):
    assert done_here([5, 1, 2, 2]) == [True, False, False, False]


def test_the_work_of_a_copy_that_dies_is_done_here(allowed):
    parent = os.getpid()
    with forks.beside(lambda: os.getpid() if os.getpid() == parent else os._exit(1)) as result:
        assert result() == parent


def test_a_copy_does_not_outlive_an_error(allowed):
    reading, writing = os.pipe()
    with pytest.raises(ZeroDivisionError), forks.beside(lambda: os.read(reading, 1)):
        os.close(writing)
        raise ZeroDivisionError
    assert os.read(reading, 1) == b""  # it would block while the copy held the other end
    os.close(reading)

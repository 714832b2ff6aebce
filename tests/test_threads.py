"""Sharing pieces of work among threads."""

import os
import subprocess
import sys
import threading

import pytest

from astropy_semilinear._utils.threads import run_pieces


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setenv("SEMILINEAR_THREADS", "2")


def test_two_threads_share_the_pieces_and_the_results_keep_their_order():
    both = threading.Barrier(2, timeout=30)

    def task(index):
        both.wait()
        return index, threading.get_ident()

    numbers, threads = zip(*run_pieces(task, 6))
    assert numbers == tuple(range(6))
    assert len(set(threads)) == 2


def test_the_error_of_a_helper_reaches_the_caller_and_the_helper_lives_on():
    both, caller = threading.Barrier(2, timeout=30), threading.get_ident()

    def task(_):
        both.wait()
        if threading.get_ident() != caller:
            raise KeyError("in the helper")

    for _ in range(2):
        with pytest.raises(KeyError, match="in the helper"):
            run_pieces(task, 2)


@pytest.mark.skipif(sys.platform != "linux", reason="only there are helpers placed")
def test_a_helper_leaves_one_core_to_the_caller_whose_own_cores_stay():
    both, cores = threading.Barrier(2, timeout=30), os.sched_getaffinity(0)

    def task(_):
        both.wait()
        return os.sched_getaffinity(0)

    fewer, more = sorted(run_pieces(task, 2), key=len)
    assert more == cores == os.sched_getaffinity(0)
    assert len(fewer & cores) == max(len(cores) - 1, 1)


def test_a_process_ends_cleanly_while_its_helpers_are_awake():
    code = "from astropy_semilinear._utils.threads import run_pieces; print(run_pieces(abs, 3))"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True, timeout=120)
    assert (run.stdout.strip(), run.stderr) == (b"[0, 1, 2]", b"")

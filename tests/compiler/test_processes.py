"""A process that runs compiled passes on threads can be interrupted and forked."""

import os
import signal
import subprocess
import sys
import time

import pytest

from tests.support import ROOT, python

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs POSIX's signals and fork")


def test_ctrl_c_stops_a_pass_in_either_direction_and_the_process_goes_on():
    """The forward passes would take years, and the backward pass a minute."""
    command = [sys.executable, "-m", "tests.compiler.processes", "interrupt"]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as child:
        try:
            for _ in range(4):
                assert child.stdout.readline() == "running\n"
                time.sleep(0.3)
                child.send_signal(signal.SIGINT)
                assert child.stdout.readline() == "stopped\n"
            assert child.wait() == 0
        finally:
            child.kill()


def test_a_forked_worker_runs_after_a_pass_on_threads():
    assert python("-m", "tests.compiler.processes", "fork") == "0 0\n"

"""The simulator is compiled once for an installation."""

import os
import subprocess
import sys


def test_two_processes_may_compile_at_once_and_a_third_need_not(tmp_path):
    def started():
        # A slow compile would otherwise be followed by a line of progress.
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "TQDM_DISABLE": "1"}
        command = [sys.executable, "-m", "kpde.simulation"]
        return subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True)

    def ended(process):
        return process.communicate()[1], process.returncode

    both = list(map(ended, [started(), started()]))
    assert [code for _, code in both] == [0, 0]
    for part in ("simulator", "state-space"):
        assert max(text.count(part) for text, _ in both) == 1
    assert ended(started()) == ("", 0)

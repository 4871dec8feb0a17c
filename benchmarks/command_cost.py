"""The time and the memory of a whole command."""

import subprocess
import sys
import time

# A new process starts with its parent's peak of memory. So this small one stands between us and the command.
_LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def seconds_and_gigabytes(arguments: list[str], folder: str) -> tuple[float, float]:
    """Of `hisrd` with these arguments, run in this folder."""
    command = [sys.executable, "-c", _LAUNCHER, sys.executable, "-m", "hisrd_cli", *arguments]
    began = time.perf_counter()
    kilobytes = int(subprocess.check_output(command, cwd=folder))
    return time.perf_counter() - began, kilobytes / 1e6

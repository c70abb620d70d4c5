"""Runs a command, and writes its wall-clock seconds and peak kilobytes to a file.

A child starts with its parent's peak memory on its account, so the parent has to be as small as this.
SIGTERM kills the command outright.
"""

import os
import signal
import sys
import time

if __name__ == "__main__":
    report, *command = sys.argv[1:]
    start = time.perf_counter()
    child = os.posix_spawnp(command[0], command, os.environ)
    signal.signal(signal.SIGTERM, lambda *_: os.kill(child, signal.SIGKILL))
    _, status, usage = os.wait4(child, 0)
    with open(report, "w") as file:
        print(time.perf_counter() - start, usage.ru_maxrss, file=file)
    sys.exit(os.waitstatus_to_exitcode(status) != 0)

"""Run Python with these arguments, then print its wall seconds and peak resident megabytes.

A child's peak starts from its parent's size, so the parent has to be as small as this one.
"""

import resource
import subprocess
import sys
import time

if __name__ == "__main__":
    start = time.perf_counter()
    code = subprocess.run([sys.executable, *sys.argv[1:]]).returncode
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    megabytes = peak * (1 if sys.platform == "darwin" else 1024) / 1e6
    print("", time.perf_counter() - start, megabytes, sep="\n")
    sys.exit(code)

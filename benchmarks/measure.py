"""Timing, memory and tables, shared by the benchmarks."""

import re
import resource
import subprocess
import sys
import time
from pathlib import Path

import torch

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")


def seconds(work):
    """The wall time of one call."""
    start = time.perf_counter()
    work()
    if DEVICE.type == "cuda":
        torch.cuda.synchronize()
    return time.perf_counter() - start


def race(*rivals, repeats=5):
    """The best time of each rival. They take turns, so that a busy moment hits all alike."""
    laps = [[seconds(work) for work in rivals] for _ in range(repeats)]
    return [min(times) for times in zip(*laps, strict=True)]


def peak_megabytes():
    """The most memory this process has held so far."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    # On Linux, getrusage starts a new process from its parent's peak.
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def in_fresh_process(script, *arguments):
    """What a script prints, split at white space. Peak memory means little in a used process."""
    command = [sys.executable, str(script), *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.split()


def table(title, header, rows):
    """Print a Markdown table, row by row as ``rows`` yields them."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)

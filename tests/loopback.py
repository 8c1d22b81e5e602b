"""Run a function in real processes that talk over the loopback interface."""

import datetime
import io
import multiprocessing
import os
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import torch
import torch.distributed as dist

import torchdistopt as tdo

# Importing torch takes seconds, so one server does it and every process is forked from that.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["torchdistopt._api", "torch._dynamo", "pytest", "cvxpy"])


class Failure(str):
    """The traceback of a process that raised, or the exit code of one that died."""


def in_processes(count, fn, *args, timeout=60, check=True, backend="gloo"):
    """What ``fn(group, *args)`` returns in each of ``count`` processes, by rank.

    ``fn`` must be a module's top-level function. ``timeout`` is the group's, in seconds. With
    ``check=False`` a process that fails gives a ``Failure``.
    """
    with tempfile.TemporaryDirectory() as directory:
        # As bytes, since multiprocessing would put tensors in memory that all processes share.
        torch.save((fn, args), call := io.BytesIO())
        common = (count, Path(directory), timeout, backend, call.getvalue())
        processes = [_CONTEXT.Process(target=_work, args=(rank, *common)) for rank in range(count)]
        try:
            for process in processes:
                process.start()
            deadline = time.monotonic() + 600
            for process in processes:
                process.join(max(0, deadline - time.monotonic()))
        finally:
            for process in processes:
                if process.is_alive():
                    process.kill()
                    process.join()
        files = [Path(directory, str(rank)) for rank in range(count)]
        outcomes = [
            torch.load(file, weights_only=False)
            if process.exitcode == 0
            else Failure(f"exit {process.exitcode}")
            for file, process in zip(files, processes, strict=True)
        ]
    failures = [f"Process {rank}: {out}" for rank, out in enumerate(outcomes) if isinstance(out, Failure)]
    assert not (check and failures), "\n".join(failures)
    return outcomes


def _work(rank, count, directory, timeout, backend, call):
    interface = "lo0" if sys.platform == "darwin" else "lo"
    os.environ.update(GLOO_SOCKET_IFNAME=interface, NCCL_SOCKET_IFNAME=interface)
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.simplefilter("error", tdo.ConvergenceWarning)
    fn, args = torch.load(io.BytesIO(call), weights_only=False)
    if backend == "nccl":
        torch.cuda.set_device(rank)
    store = dist.FileStore(str(directory / "store"), count)
    dist.init_process_group(backend, store=store, rank=rank, world_size=count)
    dist.barrier()  # a slow start must not count against a short timeout
    group = dist.new_group(timeout=datetime.timedelta(seconds=timeout))
    try:
        outcome = fn(group, *args)
    except Exception:
        outcome = Failure(traceback.format_exc())
    torch.save(outcome, directory / str(rank))

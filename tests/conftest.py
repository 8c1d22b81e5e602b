import os

import pytest
import torch

# Small problems gain nothing from threads, and test workers would fight over them.
torch.set_num_threads(1)
os.environ.update(OMP_NUM_THREADS="1", MPLBACKEND="Agg")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except (RuntimeError, ValueError, AssertionError) as error:
        lacks_cuda = "not linked with support for cuda" in str(error) or "not compiled with CUDA" in str(
            error
        )
        if lacks_cuda and not torch.backends.cuda.is_built():
            pytest.skip("fake cuda tensors need a CUDA build of torch, though no GPU")
        raise

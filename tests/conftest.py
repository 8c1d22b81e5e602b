import os

import pytest
import torch

# Small problems gain nothing from threads, and test workers would fight over them.
torch.set_num_threads(1)
os.environ.update(OMP_NUM_THREADS="1", MPLBACKEND="Agg")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)

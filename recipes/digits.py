"""The digits that ship in ``data/``."""

from pathlib import Path

import numpy as np
import torch


def load_digits(dtype=torch.float32):
    """Images ``(1797, 8, 8)`` with values in [0, 1], and their labels."""
    with np.load(Path(__file__).parents[1] / "data" / "digits.npz") as file:
        return torch.from_numpy(file["images"]).to(dtype) / 16, torch.from_numpy(file["labels"]).long()


def one_digit_each():
    """For each of ten agents, the pixels of one digit's images and their one-hot targets."""
    images, labels = load_digits(torch.float64)
    targets = torch.eye(10, dtype=torch.float64)[labels]
    return [images[labels == d].flatten(1) for d in range(10)], [targets[labels == d] for d in range(10)]

"""Dealing a dataset out to agents."""

from typing import Any

import numpy as np
import torch
from torch.utils.data import IterableDataset, Subset, TensorDataset

from .._options import check_count, check_number


def split(
    dataset: Any, agents: int, *, alpha: float | None = None, labels: Any = None, seed: int = 0
) -> list[Subset]:
    """Split ``dataset`` at random into one part for each agent. No part is empty.

    Args:
        dataset: A dataset with a length.
        agents: The number of parts.
        alpha: Deal each class out in shares drawn from Dirichlet(``alpha``): 0.1 leaves an agent
            with two or three of ten classes, and 100 is nearly even. By default the parts are
            even, and their sizes differ by at most one.
        labels: Each sample's class. By default ``dataset.targets``, or each sample's second item.
        seed: Processes that give the same seed get the same split.
    """
    check_count("agents", agents)
    check_count("seed", seed, least=0)
    if isinstance(dataset, IterableDataset) or not hasattr(dataset, "__len__"):
        raise TypeError(f"split needs a dataset with a length and indices, not a {type(dataset).__name__}.")
    if len(dataset) < agents:
        raise ValueError(f"The dataset has {len(dataset)} samples, too few for {agents} agents.")
    random = np.random.default_rng(seed)
    order = random.permutation(len(dataset))
    if alpha is None:
        return [Subset(dataset, part.tolist()) for part in np.array_split(order, agents)]
    check_number("alpha", alpha)
    classes = _classes(dataset, labels)[order]
    parts: list[list[int]] = [[] for _ in range(agents)]
    for label in np.unique(classes):
        members = order[classes == label]
        cuts = np.round(random.dirichlet([alpha] * agents).cumsum()[:-1] * len(members)).astype(int)
        for part, share in zip(parts, np.split(members, cuts), strict=True):
            part += share.tolist()
    for part in parts:
        if not part:
            part.append(max(parts, key=len).pop())
    return [Subset(dataset, random.permutation(part).tolist()) for part in parts]


def _classes(dataset: Any, labels: Any) -> np.ndarray:
    try:
        labels = _labels(dataset) if labels is None else labels
        classes = np.asarray(labels.cpu() if isinstance(labels, torch.Tensor) else labels)
    except (IndexError, KeyError, TypeError, ValueError) as error:
        raise ValueError("The dataset's samples are not (input, class) pairs. Pass labels=.") from error
    if classes.shape != (len(dataset),) or (classes.dtype.kind == "f" and (classes % 1 != 0).any()):
        raise ValueError(
            f"A split by label needs one class for each of the {len(dataset)} samples, but the labels are "
            f"{classes.dtype} of shape {classes.shape}. Pass whole numbers or names as labels=."
        )
    return classes


def _labels(dataset: Any) -> Any:
    if type(dataset) is Subset:
        return _classes(dataset.dataset, None)[np.asarray(dataset.indices)]
    if type(dataset) is TensorDataset:
        return dataset.tensors[1]
    if hasattr(dataset, "targets"):
        return dataset.targets
    return [dataset[index][1] for index in range(len(dataset))]

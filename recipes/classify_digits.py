"""Train an encoder through the box-constrained classifier that a ring of agents fits to its features.

python recipes/classify_digits.py [--data.dataset MNIST --data.root FOLDER] [--help]
"""

import inspect

import lightning
import matplotlib.pyplot as plt
import networkx as nx
import torch
import torchvision
from digits import load_digits
from lightning_cli import Recipe
from torch import nn
from torch.utils.data import DataLoader, Dataset, TensorDataset, random_split
from torchvision.transforms import v2

import torchdistopt as tdo
from torchdistopt.training import SolverClassifier


class Transformed(Dataset):
    def __init__(self, samples, transform):
        self.samples, self.transform = samples, transform

    def __len__(self):
        return len(self.samples)

    def __getitem__(self, index):
        image, label = self.samples[index]
        return self.transform(image), int(label)


def open_dataset(name, root):
    """The samples, and the test samples if the dataset sets some aside. Nothing is downloaded."""
    if name is None:
        images, labels = load_digits()
        return TensorDataset(images[:, None], labels), None
    kind = getattr(torchvision.datasets, name, None)
    if not isinstance(kind, type):
        raise ValueError(f"torchvision.datasets has no {name!r}. Name one such as MNIST or ImageFolder.")
    options = inspect.signature(kind).parameters
    if "train" in options:
        return kind(root, train=True), kind(root, train=False)
    if "split" in options:
        return kind(root, split="train"), kind(root, split="test")
    return kind(root), None


class Images(lightning.LightningDataModule):
    """Labelled images, turned grey and square.

    Args:
        dataset: A class of torchvision.datasets, such as MNIST or ImageFolder. By default the shipped digits.
        root: The folder that holds the dataset.
        size: The side to which images are scaled.
        batch_size: Images in a batch.
    """

    def __init__(self, dataset: str | None = None, root: str = ".", size: int = 12, batch_size: int = 128):
        super().__init__()
        self.save_hyperparameters(logger=False)
        samples, test = open_dataset(dataset, root)
        labels = getattr(samples, "targets", None)
        self.classes = int(max([label for _, label in samples] if labels is None else labels)) + 1
        generator = torch.Generator().manual_seed(0)
        if test is None:
            samples, test = random_split(samples, [0.8, 0.2], generator)
        train, val = random_split(samples, [0.9, 0.1], generator)
        plain = [v2.ToImage(), v2.Grayscale(), v2.ToDtype(torch.float32, scale=True), v2.Resize((size, size))]
        jitter = v2.RandomAffine(10, scale=(0.9, 1.1), interpolation=v2.InterpolationMode.BILINEAR)
        self.train_set = Transformed(train, v2.Compose([*plain, jitter]))
        self.val_set, self.test_set = (Transformed(part, v2.Compose(plain)) for part in (val, test))

    def train_dataloader(self):
        size = min(self.hparams.batch_size, len(self.train_set))
        return DataLoader(self.train_set, batch_size=size, shuffle=True, drop_last=True)

    def val_dataloader(self):
        return DataLoader(self.val_set, batch_size=self.hparams.batch_size)

    def test_dataloader(self):
        return DataLoader(self.test_set, batch_size=self.hparams.batch_size)

    def predict_dataloader(self):
        return self.test_dataloader()


class DigitClassifier(SolverClassifier):
    """A small convolutional encoder under a head whose weights lie in a box.

    Args:
        classes: As many as the data has.
        agents: The size of the ring.
        features: The width of the encoder's output.
        bound: No weight of the head is larger than this.
        learning_rate: Adam's first step.
    """

    def __init__(
        self,
        classes: int = 10,
        agents: int = 4,
        features: int = 24,
        bound: float = 0.3,
        learning_rate: float = 0.005,
    ):
        encoder = nn.Sequential(
            *(nn.Conv2d(1, 16, 3, padding=1), nn.BatchNorm2d(16), nn.ReLU(), nn.MaxPool2d(2)),
            *(nn.Conv2d(16, 32, 3, padding=1), nn.BatchNorm2d(32), nn.ReLU(), nn.AdaptiveMaxPool2d(3)),
            *(nn.Flatten(), nn.Linear(32 * 9, features), nn.BatchNorm1d(features)),
        )
        layer = tdo.Implicit(tdo.ADMM(nx.cycle_graph(agents), tol=1e-3, local_steps=5))
        box = tdo.Box(-bound, bound)
        super().__init__(encoder, layer, features, classes, [box], learning_rate=learning_rate)
        self.save_hyperparameters()


def report(model, data):
    pairs = [(model(images).argmax(-1), labels) for images, labels in data.test_dataloader()]
    guesses, labels = (torch.cat(column) for column in zip(*pairs, strict=True))
    held = (model.head.abs() > 0.999 * model.hparams.bound).float().mean()
    print(f"{int((guesses == labels).sum())} of {len(labels)} test images are right.")
    print(f"{held:.0%} of the head's weights are on a bound.")

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained", width_ratios=(1, 2))
    confusion = torch.bincount(labels * data.classes + guesses, minlength=data.classes**2)
    figure.colorbar(left.imshow(confusion.view(data.classes, -1), cmap="Blues"), shrink=0.7)
    left.set(xlabel="predicted class", ylabel="true class", title="Test images")
    figure.colorbar(right.imshow(model.head.T, cmap="RdBu"), shrink=0.7)
    right.set(xlabel="feature", ylabel="class", title="The agents' head")
    return figure


def main(args=None):
    return Recipe("classify_digits", DigitClassifier, Images, report, ["classes"], args, max_epochs=10)


if __name__ == "__main__":
    main()

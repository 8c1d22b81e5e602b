"""A step of decentralized training, against a plain loop over separate copies of the model.

python benchmarks/training.py [--quick]
"""

import argparse
import copy

import networkx as nx
import torch
from measure import DEVICE, race, table
from torch import nn

import torchdistopt as tdo

MODELS = {
    "MLP": lambda: nn.Sequential(nn.Flatten(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10)),
    "CNN": lambda: nn.Sequential(
        nn.Conv2d(1, 16, 3), nn.ReLU(), nn.Conv2d(16, 16, 3), nn.ReLU(), nn.Flatten(), nn.Linear(256, 10)
    ),
}


def loss(model, batch):
    return nn.functional.cross_entropy(model(batch[0]), batch[1])


def compare(name, agents, repeats):
    model, network = MODELS[name]().to(DEVICE), tdo.Network(nx.cycle_graph(agents))
    images, labels = torch.randn(agents, 16, 1, 8, 8), torch.randint(10, (agents, 16))
    batches = list(zip(images.to(DEVICE), labels.to(DEVICE), strict=True))
    copies, W = [copy.deepcopy(model) for _ in batches], network.mixing_matrix().float().to(DEVICE)
    optimizers = [torch.optim.Adam(own.parameters()) for own in copies]
    team = tdo.training.Decentralized(model, torch.optim.Adam(model.parameters()), network, method="gossip")

    def loop():
        for own, optimizer, batch in zip(copies, optimizers, batches, strict=True):
            optimizer.zero_grad()
            loss(own, batch).backward()
            optimizer.step()
        with torch.no_grad():
            mixed = W @ torch.stack([nn.utils.parameters_to_vector(own.parameters()) for own in copies])
            for own, row in zip(copies, mixed, strict=True):
                nn.utils.vector_to_parameters(row, own.parameters())

    ours, theirs = race(lambda: team.step(loss, batches), loop, repeats=repeats)
    return name, agents, f"{ours * 1e3:.1f}", f"{theirs * 1e3:.1f}", f"{theirs / ours:.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    quick = parser.parse_args().quick
    cases = [(name, agents) for name in MODELS for agents in ([4] if quick else [4, 16, 64])]
    table(
        "A step of gossip training with Adam, on batches of 16",
        ["Model", "Agents", "Decentralized (ms)", "Loop (ms)", "Speed-up"],
        (compare(*case, repeats=2 if quick else 20) for case in cases),
    )


if __name__ == "__main__":
    main()

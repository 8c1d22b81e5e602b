"""Ridge regression over a grid of agents, in as many processes as torchrun starts.

    torchrun --nproc-per-node=2 recipes/several_processes.py
    python recipes/several_processes.py

Kill it and start it again: it goes on from its last checkpoint.
"""

import argparse
import datetime
from pathlib import Path

import networkx as nx
import torch
import torch.distributed as dist

import torchdistopt as tdo

TRUTH = torch.linspace(-1, 1, 20, dtype=torch.float64)


def measurements(agent):
    """One agent's own data. A real job would read that agent's file here."""
    generator = torch.Generator().manual_seed(agent)
    A = torch.randn(30 + agent, len(TRUTH), generator=generator, dtype=torch.float64)
    return A, A @ TRUTH + 0.1 * torch.randn(len(A), generator=generator, dtype=torch.float64)


def fit(group, output):
    network = tdo.Network(nx.grid_2d_graph(5, 5), group=group)
    with network.together():  # a fault in one process's data is then reported by all
        A, C = zip(*map(measurements, network.local_agents), strict=True)
        problem = tdo.Problem(tdo.LeastSquares(A, C) + tdo.Ridge(1.0))
    checkpoint = tdo.Checkpoint(output / f"{group.size() if group else 1}-processes", every=100)
    result = tdo.ETDMGing(network, checkpoint=checkpoint)(problem)
    print(f"agents {network.local_agents}: {result}, {(result.x - TRUTH).norm():.4f} from the truth")
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("outputs/several_processes"))
    output = parser.parse_args().output
    if dist.is_torchelastic_launched():
        dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=60))
    fit(dist.group.WORLD, output)  # None without torchrun
    if dist.is_initialized():
        dist.destroy_process_group()


if __name__ == "__main__":
    main()

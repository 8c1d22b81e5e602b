"""The forces by which agents make the others respect constraints that only they know.

An agent finds the force that its constraints would need if it were the whole network. When K of N
agents have such constraints, each of them must pull N / K times as hard to give that mean.
"""

import torch
from torch import Tensor

from ...problem.local import LocalProblem
from ..method import Context


def amplifiers(x0: Tensor, run: Context) -> dict[str, Tensor]:
    """N / K, by the name of each private force in a split."""
    problem, everyone = run.problem, torch.ones_like(x0[..., :1])
    holders = {}
    for index in _private_proxes(problem):
        known = problem.proxes[index].known
        holders[f"force {index}"] = everyone if known is None else everyone * known
    if (constraints := problem.constraints) is not None:
        signs = constraints(x0).abs() + constraints.gradient_norms(x0)
        holders["multipliers"] = everyone * (signs != 0).any(-1, keepdim=True)
    return {name: run.network.agents / run.network.sum(holds).clamp(min=1) for name, holds in holders.items()}


def amplified(split: dict[str, Tensor], factors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: value * factors[name] if name in factors else value for name, value in split.items()}


def private_force(problem: LocalProblem, x: Tensor, split: dict[str, Tensor]) -> Tensor:
    forces = [split[f"force {index}"] for index in _private_proxes(problem)]
    if problem.constraints is not None:
        forces.append(problem.constraints.linearize(x)[1](split["multipliers"]))
    return sum(forces, torch.zeros_like(x))


def _private_proxes(problem: LocalProblem) -> list[int]:
    # All boxes and L1 terms are one prox, which one private box makes private.
    private_box = any(region.separable and region.known is not None for region in problem.sets)
    return [i for i, p in enumerate(problem.proxes) if p.known is not None or (p.separable and private_box)]

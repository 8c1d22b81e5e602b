"""Learn 15 rounds of DIGing for a family of least-squares problems.

python recipes/learn_solver.py [--model.rounds 15] [--output outputs/learn_solver] [--help]
"""

import warnings

import matplotlib.pyplot as plt
import networkx as nx
import torch
from lightning_cli import Recipe

import torchdistopt as tdo
from torchdistopt.training import LearnedSolver, RandomLeastSquares


def small_world(agents, neighbours):
    """A ring with some edges rewired; with two neighbours, the plain ring."""
    return nx.connected_watts_strogatz_graph(agents, neighbours, 0.3 * (neighbours > 2), seed=0)


class LearnedDIGing(LearnedSolver):
    """DIGing with learned steps, momentum and mixing weights.

    Args:
        agents: As many as the data has.
        neighbours: The mean degree of the graph; 2 gives a ring.
        rounds: The budget.
        learn: Among step, beta and weights. All by default.
        per: Among round, agent and edge.
        learning_rate: Adam's first step.
    """

    def __init__(
        self,
        agents: int = 12,
        neighbours: int = 4,
        rounds: int = 15,
        learn: list[str] | None = None,
        per: tuple[str, ...] = ("round",),
        learning_rate: float = 0.05,
    ):
        layer = tdo.Unrolled(tdo.DIGing(small_world(agents, neighbours)), rounds, learn=learn, per=per)
        super().__init__(layer, learning_rate=learning_rate)
        self.save_hyperparameters()


def errors_by_round(result, optimum):
    return torch.vmap(LearnedSolver.error, (0, None))(result.history.agents, optimum).mean(1)


def report(model, data):
    A, C, optimum = data.test_set.tensors
    problem, layer = model.problem(A, C), model.layer
    network, rounds = layer.solver.network, layer.rounds

    def plain(step):
        result = tdo.DIGing(network, step=step, tol=None, max_rounds=rounds, history=True)(problem)
        return errors_by_round(result, optimum).nan_to_num(torch.inf)

    # The rival is tuned on the test problems themselves, which can only flatter it.
    automatic = tdo.DIGing(network, tol=None, max_rounds=0)(problem).info["step"].median()
    with warnings.catch_warnings(action="ignore", category=tdo.ConvergenceWarning):
        constant = min(map(plain, (automatic * torch.logspace(-0.5, 1.5, 41)).tolist()), key=lambda e: e[-1])
    layer.solver.history = True
    curves = {
        "automatic step": plain(None),
        "best constant step": constant,
        "learned": errors_by_round(layer(problem), optimum),
    }
    layer.solver.history = False
    for name, errors in curves.items():
        print(f"{name:20} error {errors[-1]:.4f} after {rounds} rounds")
    print(
        f"The learned error is {constant[-1] / curves['learned'][-1]:.1f} times lower than the best step's."
    )

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for name, errors in curves.items():
        left.semilogy(errors, label=name)
    left.set(xlabel="rounds", ylabel="agents' mean relative error")
    for name, logarithm in layer.log_factors.items():
        right.semilogy(range(1, len(logarithm) + 1), logarithm.detach().mean(1).exp(), ".-", label=name)
    right.set(xlabel="round", ylabel="learned factor")
    for ax in (left, right):
        ax.legend()
    return figure


def main(args=None):
    return Recipe("learn_solver", LearnedDIGing, RandomLeastSquares, report, ["agents"], args, max_epochs=3)


if __name__ == "__main__":
    main()

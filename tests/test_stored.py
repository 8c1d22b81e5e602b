"""What earlier releases stored still opens.

``python tests/test_stored.py`` writes the files of a new format version. Old ones are never rewritten.
"""

import shutil
from pathlib import Path

import networkx as nx
import pytest
import torch
from torch import nn

import torchdistopt as tdo
from torchdistopt.solvers.saved import FORMAT

STORED = Path(__file__).parent / "stored"
RING = nx.cycle_graph(3)
every_format = pytest.mark.parametrize("version", range(1, FORMAT + 1))


def numbers(*shape):
    """Fixed data that no change to a random generator can alter."""
    index = torch.arange(1, torch.Size(shape).numel() + 1)
    return (index**3 % 23 - 11).double().view(shape) / 8


def run(name, rounds, state=None, **options):
    method = getattr(tdo, name)
    box = [tdo.Box(-0.1, 0.1)] if "sets" in method.handles else []
    if method.needs:
        problem = tdo.MatrixEquation(numbers(3, 2), numbers(2, 3), numbers(3, 3), agents=3)
    else:
        problem = tdo.Problem(tdo.LeastSquares(numbers(3, 4, 2), numbers(3, 4)), box)
    network = tdo.Network(RING, drop_rate=0.2 * ("lossy" in method.handles), seed=0)
    return method(network, tol=None, max_rounds=rounds, **options)(problem, state=state)


def modules():
    model = nn.Linear(2, 1)
    return {
        "Unrolled": tdo.Unrolled(tdo.ETDMGing(RING), rounds=3),
        "LearnedDeblur": tdo.imaging.LearnedDeblur(rounds=2),
        "Decentralized": tdo.training.Decentralized(model, torch.optim.Adam(model.parameters()), RING),
    }


def load(version):
    return torch.load(STORED / f"format-{version}" / "states.pt", weights_only=True)


@every_format
def test_solver_states_go_on_where_they_stopped(version):
    for name, stored in load(version)["solvers"].items():
        opened = run(name, 0, stored["state"])
        torch.testing.assert_close(opened.agents, stored["agents"], msg=name)
        assert opened.bytes == stored["bytes"], name
        later = run(name, 8, stored["state"])
        assert later.rounds == 20, name
        torch.testing.assert_close(later.agents, run(name, 20).agents, msg=name)


@every_format
def test_state_dicts_load_whole(version):
    fresh = modules()
    for name, stored in load(version)["modules"].items():
        fresh[name].load_state_dict(stored)
        assert repr(fresh[name].state_dict()) == repr(stored), name


@every_format
def test_a_checkpoint_resumes(version, tmp_path):
    shutil.copytree(STORED / f"format-{version}" / "checkpoint", tmp_path / "checkpoint")
    result = run("ADMM", 25, checkpoint=tdo.Checkpoint(tmp_path / "checkpoint", every=10), history=True)
    assert result.history.rounds[0] == 20
    torch.testing.assert_close(result.agents, run("ADMM", 25).agents)


if __name__ == "__main__":
    folder = STORED / f"format-{FORMAT}"
    folder.mkdir(parents=True)
    results, trained = {name: run(name, 12) for name in tdo.Solver._library}, modules()
    trained["Decentralized"].step(
        lambda model, batch: model(batch).square().sum(), list(numbers(3, 4, 2).float())
    )
    for name in ("Unrolled", "LearnedDeblur"):
        for parameter in trained[name].parameters():
            parameter.data += 0.1
    solvers = {name: {"state": r.state, "agents": r.agents, "bytes": r.bytes} for name, r in results.items()}
    state_dicts = {name: module.state_dict() for name, module in trained.items()}
    torch.save({"solvers": solvers, "modules": state_dicts}, folder / "states.pt")
    run("ADMM", 25, checkpoint=tdo.Checkpoint(folder / "checkpoint", every=10))

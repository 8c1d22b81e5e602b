import networkx as nx
import torch
from loopback import in_processes
from reference import regression

import torchdistopt as tdo


def _solve(group):
    network = tdo.Network(nx.cycle_graph(7), group=group)
    A, C = (data[:, network.local_agents] for data in regression(7, batch=(2,)))
    problem = tdo.Problem(tdo.LeastSquares(A, C))
    solvers = (tdo.ADMM, tdo.DIGing, tdo.ETDMGing)
    return network.local_agents, [cls(network, tol=None, max_rounds=40)(problem).agents for cls in solvers]


def test_processes_give_the_iterates_of_one():
    _, expected = _solve(None)
    for local, found in in_processes(3, _solve):
        for agents, whole in zip(found, expected, strict=True):
            torch.testing.assert_close(agents, whole[:, local], rtol=0, atol=1e-9)

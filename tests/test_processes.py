"""Every solver, link option and layer gives in 2 and 3 processes what it gives in one."""

import functools

import networkx as nx
import pytest
import torch
from loopback import in_processes
from reference import regression

import torchdistopt as tdo

AGENTS, ROUNDS = 7, 12
GRAPH = nx.connected_watts_strogatz_graph(AGENTS, 4, 0.5, seed=2)
A, C = regression(AGENTS, rows=6, unknowns=3, batch=(2,))
# In three processes, the last holds only the two agents that have no rows and know no private set.
PLACEMENTS = {1: None, 2: None, 3: [1, 0, 2, 0, 1, 2, 0]}
ROWS = [6, 4, 0, 5, 1, 0, 3]


def targets(local, scale):
    """Only agent 0's data needs a gradient, so other processes have no graph of their own."""
    return [C[:, agent] * (scale if agent == 0 else 1) for agent in local]


def ragged(local, scale):
    rows = [ROWS[agent] for agent in local]
    return tdo.LeastSquares(
        [A[0, agent, :n] for agent, n in zip(local, rows, strict=True)],
        [target[:, :n] for target, n in zip(targets(local, scale), rows, strict=True)],
    )


def least_squares(local, scale):
    return tdo.LeastSquares(A[:, local], torch.stack(targets(local, scale), 1))


def logistic(local, scale):
    features = torch.stack([A[0, agent] * (scale if agent == 0 else 1) for agent in local])
    return tdo.Problem(tdo.Logistic(features, C[:, local] > 0) + tdo.Ridge(1.0))


def closure(local, scale):
    shift = scale if 0 in local else scale.detach()

    def cost(x, a, c, first):
        return (a @ x - c + first * shift).square().add(1).sqrt().sum()

    first = torch.tensor([agent == 0 for agent in local], dtype=A.dtype)
    return tdo.Problem(tdo.Objective(cost, A[0, local], C[0, local], first, shape=3))


def private_sets(local, scale):
    sets = [tdo.Ball(radius=0.2, known_to=[0]), tdo.Ball(radius=0.1, known_to=[1, 3]), tdo.Box(-1, 0.05)]
    return tdo.Problem(least_squares(local, scale) + tdo.L1(0.1), sets)


def private_constraints(local, scale):
    constraints = [
        tdo.LinearInequality(A[1, 0], 0.05, known_to=[0]),
        tdo.LinearEquality(A[1, 1, 0], 0.01, known_to=[6]),
        tdo.Inequality(lambda x: x.square().sum() - 0.02, known_to=[3]),
    ]
    return tdo.Problem(least_squares(local, scale), constraints)


PROBLEMS = {
    "least squares": lambda *given: tdo.Problem(least_squares(*given)),
    "ragged": lambda *given: tdo.Problem(ragged(*given) + tdo.Ridge(0.1)),
    "logistic": logistic,
    "closure": closure,
    "box": lambda *given: tdo.Problem(least_squares(*given), tdo.Box(-0.1, 0.1)),
    "private sets": private_sets,
    "private constraints": private_constraints,
}
LINKS = {
    "plain": {},
    "triggers": {},
    "top-k": {"compress": tdo.TopK(0.5)},
    "random-k": {"compress": tdo.RandomK(0.5)},
    "quantized": {"compress": tdo.Quantize(bits=4)},
    "lossy": {"drop_rate": 0.2},
    "delayed": {"max_delay": 2},
    "sleeping": {"sleep_rate": 0.2},
    "pairwise": {"pairwise": True},
    "directed": {"graph": nx.DiGraph([*nx.cycle_graph(AGENTS, nx.DiGraph).edges, (0, 3), (1, 0)])},
    "changing": {"graph": [nx.path_graph(AGENTS), nx.star_graph(AGENTS - 1)]},
}


def traits(problem, links):
    network = tdo.Network(**{"graph": GRAPH, **LINKS[links]})
    found = PROBLEMS[problem](list(range(AGENTS)), torch.ones(()))._traits() | network._traits
    return found | {"triggers"} if links == "triggers" else found


def every_case():
    """Each solver on all problems that it takes, over all links that it takes, and in each layer."""
    for name, cls in tdo.Solver._library.items():
        for links in LINKS:
            fitting = [problem for problem in PROBLEMS if cls._accepts(traits(problem, links))]
            for problem in fitting if links == "plain" else fitting[:1]:
                yield name, problem, links, "rounds"
            if fitting and links in ("plain", "triggers"):
                yield name, fitting[0], links, "unrolled"
            if fitting and links == "plain":
                yield name, fitting[0], links, "no gradient"
    yield "ADMM", "ragged", "plain", "converged"
    yield "ADMM", "least squares", "plain", "implicit"
    yield "ADMM", "box", "plain", "implicit"


CASES = list(every_case())


def run_case(group, name, problem, links, mode):
    placement = PLACEMENTS[group.size() if group else 1]
    network = tdo.Network(**{"graph": GRAPH, **LINKS[links]}, seed=5, group=group, placement=placement)
    local = network.local_agents
    options = {"trigger": tdo.RelativeTrigger()} if links == "triggers" else {}
    options |= {"tol": 1e-5} if mode in ("converged", "implicit") else {"tol": None, "max_rounds": ROUNDS}
    module = tdo.Solver._library[name](network, **options)
    if mode == "unrolled":
        module = tdo.Unrolled(module, rounds=ROUNDS, per=("round", "agent", "edge")).double()
    if mode == "implicit":
        module = tdo.Implicit(module)
    scale = torch.ones((), dtype=A.dtype, requires_grad=mode not in ("no gradient", "converged"))
    result = module(PROBLEMS[problem](local, scale))
    axis = result.converged.ndim
    common = {field: getattr(result, field) for field in ("x", "converged", "rounds", "bytes", "reductions")}
    own = {field: getattr(result, field).movedim(axis, 0) for field in ("agents", "broadcasts")}
    if scale.requires_grad:
        loss = result.x.sin().sum() + 1e-4 * result.bytes.sum()
        if 1 in local:  # so the processes' losses differ in form
            loss = loss + own["agents"][local.index(1)].square().sum()
        loss.backward()
        common |= {name: parameter.grad for name, parameter in module.named_parameters()}
    return (
        local,
        scale.grad,
        *({k: v if v is None else v.detach() for k, v in d.items()} for d in (common, own)),
    )


def run_all(group):
    outcomes = {}
    for case in CASES:
        try:
            outcomes[case] = run_case(group, *case)
        except Exception as error:
            raise RuntimeError(f"{case} failed") from error
    return outcomes


@functools.cache
def in_one_process(case):
    return run_case(None, *case)


@pytest.fixture(scope="module", params=[2, 3])
def outcomes(request):
    return in_processes(request.param, run_all)


@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_iterates_counts_and_gradients_equal_those_of_one_process(outcomes, case):
    _, gradient, common, own = in_one_process(case)
    close = functools.partial(torch.testing.assert_close, rtol=1e-9, atol=1e-11)
    assert gradient is None or gradient != 0
    for local, found_gradient, found_common, found_own in (outcome[case] for outcome in outcomes):
        close(found_own, {field: value[local] for field, value in own.items()})
        close(found_common, common)
        close(found_gradient, gradient if 0 in local else None)


def test_every_solver_is_covered():
    assert {case[0] for case in CASES} == set(tdo.Solver._library)

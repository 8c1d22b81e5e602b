"""Training an ``nn.Module`` by agents that each hold their own data."""

import copy
import itertools
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import networkx as nx
import torch
from torch import Tensor, nn

from .._options import check_choice, check_count, check_number
from .._tensors import dot, is_concrete, ratio, tree_map
from ..network.network import Network, as_network
from ..network.triggers import Trigger
from ..problem.agent_data import agent_order
from ..problem.layout import Layout
from ..problem.sampled_streams import Stream, listed_loaders
from ..solvers.saved import FORMAT
from ..solvers.stochastic.base import safe_gossip
from .checks import check_network, check_state, fingerprint, trained_parameters
from .optimizers import Optimizers
from .replicas import Loss, Replicas, flatten, pieces

_CHECK_EVERY = 20


class Decentralized:
    r"""A copy of ``model`` for each agent, trained on its own batches and mixed with its neighbours'.

    Each agent hands its optimizer the gradient $g_i + c_i$. After every $K$ such steps, with $z_i$
    their mean, there is one round:

    $$
    x_i \leftarrow x_i + \textstyle\sum_j w_{ij} (\tilde x_j - \tilde x_i), \qquad
    c_i \leftarrow c_i + \textstyle\sum_j w_{ij} (\tilde z_j - \tilde z_i).
    $$

    Gossip keeps $c = 0$ and sends only $x$. With plain SGD, these are the steps of
    ``StochasticTracking`` and of ``GossipSGD`` as printed.

    Args:
        model: Any module, on its device. All agents start from its weights, and run in its mode.
        optimizer: Any optimizer of the model's parameters. It is the pattern for the agents' own,
            which follow its settings, so a learning rate scheduler works on it as usual.
        network: A ``Network``, or a networkx graph.
        method: ``"tracking"``, which copes with agents whose data differ, or ``"gossip"``, which
            sends half the bytes.
        local_steps: $K$.
        trigger: An event trigger, by which agents skip broadcasts.
        weights: How much each local agent's loss counts, such as its number of samples. By default
            all count the same.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: torch.optim.Optimizer,
        network: Network | nx.Graph,
        *,
        method: str = "tracking",
        local_steps: int = 1,
        trigger: Trigger | None = None,
        weights: Any = None,
    ) -> None:
        self.model, self.optimizer, self.network = model, optimizer, as_network(network)
        self.method, self.local_steps = method, local_steps
        self.steps = 0
        """Optimizer steps that each agent has taken."""
        transport, agents = self.network._transport, len(self.network.local_agents)
        with transport.together():
            check_choice("method", method, ("tracking", "gossip"))
            check_count("local_steps", local_steps)
            check_network(self.network, method, trigger)
            self._trained = trained_parameters(model, optimizer)
            self._replicas = Replicas(model, self._trained, agents)
            self._stacks = list(self._replicas.parameters.values())
            self._optimizers = Optimizers(optimizer, list(self._trained.values()), self._stacks)
            x = flatten(self._stacks)
            weight = x.new_ones(agents) if weights is None else torch.as_tensor(weights).to(x)
            if weight.shape != (agents,):
                raise ValueError(
                    f"weights has shape {tuple(weight.shape)}. Give one for each of {agents} agents."
                )
            check_number("weights", weight)
        facts = {"method": method, "local_steps": local_steps, "trigger": trigger}
        transport.agree({**facts, "model's first weights (seed every process alike)": fingerprint(model)})
        self._channel = channel = self.network._open(x, trigger)
        if trigger is not None:
            channel.gamma = trigger.auto_gamma(channel.spectrum) if trigger.gamma is None else trigger.gamma
        channel.generator()  # draws the seed of batches and dropout, if the network has none
        self._weights = weight.view(-1, 1, 1) / channel.mean(weight.view(-1, 1, 1))
        self._kappa = safe_gossip(channel, x.shape[-1])
        self._tracked = {"c": torch.zeros_like(x), "z": torch.zeros_like(x)} if method == "tracking" else {}
        channel.assume(*self._message())

    def fit(self, loss: Loss, loaders: Any, steps: int, *, scheduler: Any = None) -> Tensor:
        """Take ``steps`` more steps, and put the agents' mean into the model.

        Args:
            loss: ``loss(model, batch)`` returns a scalar.
            loaders: A ``DataLoader`` for each local agent, in a list or a dict by node.
            steps: Optimizer steps of each agent.
            scheduler: A learning rate scheduler of the optimizer, stepped after each of them.

        Returns:
            The losses, ``(steps, agents)``.
        """
        check_count("steps", steps)
        self.network._transport.agree({"steps": (self.steps, steps)})
        losses = []
        for batches in itertools.islice(self.batches(loaders), steps):
            losses.append(self.step(loss, batches))
            if scheduler is not None:
                scheduler.step()
        self.average()
        return torch.stack(losses)

    def batches(self, loaders: Any) -> Iterator[list[Any]]:
        """A batch for each local agent, without end, from where the steps so far have left off."""
        nodes, local, like = self.network.nodes, self.network.local_agents, self._replicas.like
        with self.network.together():
            listed, keys = listed_loaders(loaders)
            order = agent_order(
                "loaders", len(listed), keys, Layout(nodes, local, (), (), like.dtype, like.device)
            )
            pairs = zip(order or range(len(local)), local, strict=True)
            streams = [Stream(listed[index], agent, nodes[agent]) for index, agent in pairs]
        seed = self._channel.seed or 0
        return ([stream.batch(seed, step) for stream in streams] for step in itertools.count(self.steps))

    def step(self, loss: Loss, batches: Sequence[Any]) -> Tensor:
        """One step of each local agent on its batch, then a round if one is due. Returns their losses."""
        replicas = self._replicas
        if not isinstance(batches, list | tuple) or len(batches) != replicas.agents:
            raise ValueError(
                f"batches must be a list with one batch for each of the {replicas.agents} agents."
            )
        if trained_parameters(self.model, self.optimizer).keys() != self._trained.keys():
            raise ValueError(
                "Parameters were frozen or thawed. Call average(), then build a new Decentralized."
            )

        def evaluate(row: int) -> tuple[Tensor, Sequence[Tensor]]:
            value, own = replicas.alone(loss, batches[row], row)
            value, own = value * self._weights[row, 0, 0], [g * self._weights[row, 0, 0] for g in own]
            for index, c in enumerate(pieces(self._tracked["c"], self._stacks) if self._tracked else ()):
                value, own[index] = value + (c[row] * self._stacks[index][row]).sum(), own[index] + c[row]
            return value, own

        with self._own_randomness():
            losses, gradients = replicas.gradients(loss, batches)
            direction = self._weights * flatten(gradients)
            if self._tracked:
                direction += self._tracked["c"]
                self._tracked["z"] = self._tracked["z"].add(direction, alpha=1 / self.local_steps)
            self._optimizers.step(pieces(direction, self._stacks), evaluate)
        self.steps += 1
        if self.steps % self.local_steps == 0:
            self._round()
        if self.steps % _CHECK_EVERY == 0:
            self._check_finite()
        return losses

    def average(self) -> nn.Module:
        """Put the agents' mean into the model, and return it. The agents keep their own weights.

        Across processes this is an all-reduce, which all must call and ``bytes`` does not count.
        """
        self._check_finite()
        means = {}
        for name, stack in (self._replicas.parameters | self._replicas.buffers).items():
            means[name] = self._mean(stack) if stack.is_floating_point() else stack[0]
        return _filled(self.model, means)

    def agent(self, node: Hashable) -> nn.Module:
        """A copy of the model with the weights and buffers of one local agent."""
        rows = {self.network.nodes[agent]: row for row, agent in enumerate(self.network.local_agents)}
        if node not in rows:
            raise ValueError(f"This process does not hold an agent {node!r}. See network.local_agents.")
        stacks = self._replicas.parameters | self._replicas.buffers
        return _filled(copy.deepcopy(self.model), {name: stack[rows[node]] for name, stack in stacks.items()})

    def report(self) -> dict[str, float]:
        """``rounds``, ``broadcasts`` and ``bytes`` of the whole network, and the ``disagreement``.

        That is the agents' root mean square distance from their mean, over its norm. All
        processes must call this.
        """
        totals, x = self._channel.ledger.settle(), flatten(self._stacks)
        mean, reduce = self._mean(x), self.network._transport.reduce
        counts = {name: int(reduce(totals[name].sum(), "sum")) for name in ("broadcasts", "bytes")}
        disagreement = ratio(self._mean(dot(x - mean, x - mean)), dot(mean, mean)).sqrt()
        return {"rounds": int(totals["rounds"]), **counts, "disagreement": float(disagreement)}

    def state_dict(self) -> dict[str, Any]:
        """What this process needs to resume, bit for bit. It loads with ``weights_only=True``."""
        state = {
            "format": FORMAT,
            "about": self._about(),
            "steps": self.steps,
            "parameters": self._replicas.parameters,
            "buffers": self._replicas.buffers,
            "tracked": self._tracked,
            "optimizers": self._optimizers.state_dict(),
            "network": self._channel.save(),
        }
        return tree_map(torch.clone, state)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        with self.network.together():
            check_state(state, self._about())
        self.network._transport.agree({"steps in the state": state["steps"]})
        self._optimizers.load_state_dict(tree_map(torch.clone, state["optimizers"]))
        own = {name: state[name] for name in ("parameters", "buffers", "tracked", "network")}
        own = tree_map(lambda tensor: tensor.to(self._replicas.like.device, copy=True), own)
        for name, stack in self._replicas.parameters.items():
            stack.copy_(own["parameters"][name])
        self._replicas.buffers, self._tracked, self.steps = own["buffers"], own["tracked"], state["steps"]
        self._channel.load(own["network"])

    def _shared(self) -> list[Tensor]:
        return [*self._stacks, *self._replicas.statistics().values()]

    def _message(self) -> list[Tensor]:
        return [flatten(self._shared()), *([self._tracked["z"]] if self._tracked else [])]

    def _round(self) -> None:
        channel, message, shared = self._channel, self._message(), self._shared()
        pulls = [self._kappa * channel.laplacian(inbox) for inbox in channel.exchange(*message)]
        for stack, pull in zip(shared, pieces(pulls[0], shared), strict=True):
            stack.sub_(pull)
        for name, statistic in self._replicas.statistics().items():
            if name.endswith("running_var"):
                statistic.abs_()  # a pull by stale or compressed copies may overshoot
        if self._tracked:
            self._tracked = {"c": self._tracked["c"] - pulls[1], "z": torch.zeros_like(pulls[1])}

    def _mean(self, stack: Tensor) -> Tensor:
        return self.network._transport.reduce(stack.sum(0), "sum") / len(self.network)

    def _check_finite(self) -> None:
        broken = ~flatten(self._stacks).isfinite().all(-1, keepdim=True)
        if is_concrete(broken) and self._channel.max(broken.float()):
            raise FloatingPointError(
                f"Training has diverged: after {self.steps} steps some weights are NaN or infinite. "
                "Check the data for NaN, and lower the learning rate or local_steps."
            )

    @contextmanager
    def _own_randomness(self) -> Iterator[None]:
        """Dropout follows the seed and the step, so that it resumes, and differs between processes."""
        device = self._replicas.like.device
        seed = hash((self._channel.seed, self.steps, self.network.local_agents[0], -2)) % 2**32
        gpus = [device] if device.type == "cuda" and is_concrete(self._replicas.like) else []
        with torch.random.fork_rng(gpus):
            for generator in (
                torch.default_generator,
                *(torch.cuda.default_generators[d.index] for d in gpus),
            ):
                generator.manual_seed(seed)
            yield

    def _about(self) -> dict[str, Any]:
        stacks = self._replicas.parameters | self._replicas.buffers
        return {
            "method": self.method,
            "local_steps": self.local_steps,
            "optimizer": type(self.optimizer).__name__,
            "number of agents": len(self.network),
            "local agents": self.network.local_agents,
            "model": {name: f"{stack.dtype} {list(stack.shape[1:])}" for name, stack in stacks.items()},
        }


def _filled(model: nn.Module, values: dict[str, Tensor]) -> nn.Module:
    with torch.no_grad():
        for name, tensor in itertools.chain(model.named_parameters(), model.named_buffers()):
            if name in values:
                tensor.copy_(values[name])
    return model

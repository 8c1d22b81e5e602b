"""Decentralized training under Lightning's ``Trainer``."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .._extras import require
from .._tensors import tree_map
from .decentralized import Decentralized

if TYPE_CHECKING:
    import lightning.pytorch as pl
else:
    pl = require("lightning.pytorch", "lightning")


class DecentralizedStrategy(pl.strategies.DDPStrategy):
    """Starts processes as ``"ddp"`` does, but averages no gradients: only neighbours talk."""

    def configure_ddp(self) -> None:
        pass


class DecentralizedModule(pl.LightningModule):
    """Trains ``model`` through ``Decentralized``, in one process or in those of a ``DecentralizedStrategy``.

    Define ``loss``, ``configure_optimizers``, ``configure_agents`` and ``agent_loaders``. Validation,
    checkpoints and the end of training see the agents' mean in ``self.model``. Checkpoints also
    hold every agent, so that ``ckpt_path=`` resumes. A scheduler steps after every step.

    Args:
        model: Any module.
        steps_per_epoch: Agents' loaders differ in length, so an epoch is this many steps.
    """

    def __init__(self, model: nn.Module, steps_per_epoch: int = 100) -> None:
        super().__init__()
        self.model, self.steps_per_epoch = model, steps_per_epoch
        self.automatic_optimization = False
        self._saved: list[dict[str, Any]] | None = None

    def loss(self, model: nn.Module, batch: Any) -> Tensor:
        """One agent's loss on one of its batches."""
        raise NotImplementedError("Define loss(self, model, batch).")

    def configure_agents(self, optimizer: torch.optim.Optimizer, group: Any) -> Decentralized:
        """Return ``Decentralized(self.model, optimizer, tdo.Network(graph, group=group), ...)``."""
        raise NotImplementedError("Define configure_agents(self, optimizer, group).")

    def agent_loaders(self, agents: list[int]) -> Any:
        """A ``DataLoader`` for each of the ``agents`` that this process holds."""
        raise NotImplementedError("Define agent_loaders(self, agents).")

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.model(*args, **kwargs)

    def on_fit_start(self) -> None:
        trainer = self.trainer
        if trainer.world_size > 1 and not isinstance(trainer.strategy, DecentralizedStrategy):
            raise ValueError("In several processes, give the Trainer strategy=DecentralizedStrategy().")
        self.agents = self.configure_agents(
            trainer.optimizers[0], dist.group.WORLD if trainer.world_size > 1 else None
        )
        if self._saved is not None:
            if len(self._saved) != trainer.world_size:
                raise ValueError(f"The checkpoint is of {len(self._saved)} processes. Resume with as many.")
            self.agents.load_state_dict(self._saved[trainer.global_rank])
        self._saved = None
        loaders = self.agent_loaders(self.agents.network.local_agents)
        self._batches: Iterator[list[Any]] = self.agents.batches(loaders)

    def train_dataloader(self) -> range:
        return range(self.steps_per_epoch)  # only a clock: the agents draw their own batches

    def training_step(self, *_: Any) -> None:
        losses = self.agents.step(self.loss, next(self._batches))
        # The model has no gradients, so this changes nothing but the Trainer's count of steps.
        self.optimizers().step(losses.mean)  # type: ignore[union-attr]
        for config in self.trainer.lr_scheduler_configs:
            if not config.reduce_on_plateau:
                config.scheduler.step()  # type: ignore[call-arg]
        self.log("loss", losses.mean(), prog_bar=True, batch_size=1)

    def on_validation_start(self) -> None:
        if self.trainer.state.fn == "fit":
            self.agents.average()

    def on_train_end(self) -> None:
        self.agents.average()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if not hasattr(self, "agents"):
            return
        self.agents.average()
        checkpoint["state_dict"] = self.state_dict()
        states = [tree_map(Tensor.cpu, self.agents.state_dict())] * self.trainer.world_size
        if len(states) > 1:
            dist.all_gather_object(states, states[0])
        checkpoint["agents"] = states

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._trainer is not None and self.trainer.state.fn == "fit":
            self._saved = checkpoint.get("agents")

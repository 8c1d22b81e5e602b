"""What decentralized training refuses, and why."""

import hashlib
from typing import Any

import torch
from torch import Tensor, nn

from .._tensors import is_concrete
from ..network.network import Network
from ..network.triggers import Trigger
from ..solvers.saved import FORMAT
from ..solvers.traits import NETWORK_TRAITS


def trained_parameters(model: nn.Module, optimizer: torch.optim.Optimizer) -> dict[str, Tensor]:
    """The parameters that the optimizer has and that are not frozen. A tied one counts once."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, not {type(model).__name__}.")
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise TypeError(f"optimizer must be like torch.optim.Adam(model.parameters()), not {optimizer!r}.")
    named = dict(model.named_parameters())
    held = {p for group in optimizer.param_groups for p in group["params"]}
    if not held <= set(named.values()):
        raise ValueError("The optimizer has parameters that are not the model's. Build it on this model.")
    trained: dict[str, Tensor] = {name: p for name, p in named.items() if p.requires_grad and p in held}
    if not trained:
        raise ValueError("Every parameter of the optimizer is frozen. Set requires_grad on some.")
    if any(nn.parameter.is_lazy(p) for p in named.values()):
        raise ValueError("The model has lazy layers. Run one batch through it first.")
    kinds = {(p.dtype, p.device) for p in trained.values()}
    if len(kinds) > 1 or next(iter(kinds))[0] not in (torch.float32, torch.float64):
        raise ValueError(
            f"The trained parameters must all be float32 or all float64, on one device, but are {kinds}. "
            "Move the model with .to(), and use torch.autocast inside the loss for half precision."
        )
    return trained


def check_network(network: Network, method: str, trigger: Any) -> None:
    if not isinstance(trigger, Trigger | None):
        raise TypeError(f"trigger must be a trigger such as tdo.RelativeTrigger(), not {trigger!r}.")
    if "unbalanced" in network._traits:
        raise ValueError(
            f"Training cannot honour {NETWORK_TRAITS['unbalanced']}: some agents' data would count more. "
            "Use an undirected graph, or doubly stochastic weights."
        )
    for trait in sorted(network._traits & {"lossy", "delayed"}) if method == "tracking" else ():
        raise ValueError(f'Gradient tracking cannot honour {NETWORK_TRAITS[trait]}. Use method="gossip".')


def check_state(state: Any, about: dict[str, Any]) -> None:
    if not isinstance(state, dict) or "about" not in state:
        raise TypeError("state must come from Decentralized.state_dict(). Plain weights go into the model.")
    if state["format"] != FORMAT:
        raise ValueError(f"The state has format {state['format']}, not {FORMAT}. Upgrade torchdistopt.")
    for name, here in about.items():
        if state["about"][name] != here:
            raise ValueError(
                f"The state's {name} is {state['about'][name]}, but here it is {here}. Resume the same "
                "kind of training, with each process loading its own state."
            )


def fingerprint(model: nn.Module) -> str:
    """A checksum of the model's parameters, by which processes see that they start alike."""
    digest = hashlib.blake2b(digest_size=6)
    for parameter in filter(is_concrete, model.parameters()):
        digest.update(parameter.detach().cpu().reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()

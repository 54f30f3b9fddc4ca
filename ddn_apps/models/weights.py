"""Pretrained weights for a backbone. Any failure is an error, never a random start."""

from pathlib import Path
from typing import Any

import huggingface_hub
import safetensors.torch
import torch
import torchvision
from filelock import FileLock
from torch import Tensor, nn

from ddn_apps.data.cache import cache_folder
from ddn_apps.errors import UserError

# Trained by Wightman et al. (2021) on torchvision's own architectures.
ON_HUGGING_FACE = {"resnet18": "timm/resnet18.a1_in1k", "resnet50": "timm/resnet50.a1_in1k"}


def load_pretrained(trunk: nn.Module, name: str) -> None:
    if name == "small":
        raise UserError(
            "model.backbone=small has no pretrained weights: set model.pretrained=false."
        )
    try:
        with FileLock(cache_folder() / f"{name}.lock"):
            state = _download(name)
    except Exception as error:  # each client has its own kinds
        raise UserError(
            f"Could not download the weights of {name}: {str(error).partition(chr(10))[0]}\n"
            "Give a file with model.weights=FILE, or start at random with model.pretrained=false."
        ) from None
    _load(trunk, state, f"The download of {name}")


def load_file(trunk: nn.Module, path: Path) -> None:
    """Load a state dict saved by torch or safetensors. No code in the file is run."""
    try:
        state: Any
        if path.suffix.lower() == ".safetensors":
            state = safetensors.torch.load_file(path)
        else:
            state = torch.load(path, map_location="cpu", weights_only=True)
        state = state.get("state_dict", state.get("model", state))
        tensors = {key: value for key, value in state.items() if isinstance(value, Tensor)}
    except Exception:  # a damaged file can raise almost anything
        raise UserError(
            f"{path}: damaged, or not a state dict. "
            "Save it with torch.save(model.state_dict(), FILE)."
        ) from None
    _load(trunk, tensors, str(path))


def _download(name: str) -> dict[str, Tensor]:
    if name not in ON_HUGGING_FACE:
        weights = torchvision.models.get_model_weights(name).DEFAULT
        return dict(weights.get_state_dict(progress=True, check_hash=True, weights_only=True))
    source = (ON_HUGGING_FACE[name], "model.safetensors")
    cached = huggingface_hub.try_to_load_from_cache(*source)
    path = cached if isinstance(cached, str) else huggingface_hub.hf_hub_download(*source)
    return safetensors.torch.load_file(path)


def _load(trunk: nn.Module, state: dict[str, Tensor], origin: str) -> None:
    wanted = {key: value for key, value in trunk.state_dict().items() if "num_batches" not in key}
    # DDP and Lightning put `module.` or `model.` before every name.
    first = next(iter(wanted))
    prefixes = [key.removesuffix(first) for key in state if key.endswith(first)]
    prefix = min(prefixes, key=len, default="")
    state = {
        key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)
    }
    parts = {name for name, _ in trunk.named_children()}
    given = {key for key in state if key.partition(".")[0] in parts and "num_batches" not in key}
    for key in sorted(given | set(wanted)):
        if key not in given or key not in wanted or state[key].shape != wanted[key].shape:
            raise UserError(f"{origin} does not fit model.backbone: they differ at {key}.")
    trunk.load_state_dict(state, strict=False)

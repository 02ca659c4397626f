"""Nested data in one safetensors file, with everything but the tensors as versioned JSON."""

import hashlib
import json
import math
import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor

FORMAT = 2
_KEY = "drpinn_fast"


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """A reader, or a process that is killed, sees the old file or the new, and nothing between."""
    path = Path(os.path.realpath(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def encode(kind: str, data: Any) -> bytes:
    tensors: dict[str, Tensor] = {}
    tree = _pack(data, "", tensors)
    header = {"format": FORMAT, "kind": kind, "sha256": _digest(tree, tensors), "data": tree}
    return safetensors.torch.save(tensors, {_KEY: json.dumps(header, allow_nan=False)})


def read(path: str | os.PathLike[str], kind: str) -> Any:
    with open(path, "rb") as file:  # a missing file is an OSError, as anywhere
        start = file.read(10)
    try:
        with safetensors.safe_open(path, "pt") as file:
            text = (file.metadata() or {}).get(_KEY)
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        if len(start) < 10 or start[8:] == b'{"':
            raise ValueError(f"{path} is cut short or damaged ({error})") from None
        text = None
    if text is None:
        raise ValueError(f"{path} is a foreign file: drpinn-fast did not write it")
    try:
        header = json.loads(text)
        if header["format"] > FORMAT:
            raise ValueError(
                f"{path} has format {header['format']}, newer than the {FORMAT} that this release "
                "reads; upgrade drpinn-fast"
            )
        if header["sha256"] != _digest(header["data"], tensors):
            raise ValueError(f"{path} is damaged: its checksum does not match")
        if header["kind"] != kind:
            raise ValueError(f"{path} holds a {header['kind']}, not a {kind}")
        return _unpack(header["data"], tensors)
    except (json.JSONDecodeError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: its metadata cannot be read ({error!r})") from None


def _digest(tree: Any, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(json.dumps(tree).encode())
    for name in sorted(tensors):
        digest.update(tensors[name].reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def _pack(value: Any, path: str, tensors: dict[str, Tensor]) -> Any:
    """JSON has no tensors, tuples, infinities or integer keys, so those become tagged objects."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Tensor):
        name = path[1:] + "'" * (path[1:] in tensors)
        tensors[name] = value.detach().cpu().clone(memory_format=torch.contiguous_format)
        return {"$tensor": name}
    if isinstance(value, dict):
        pairs = [[key, _pack(item, f"{path}/{key}", tensors)] for key, item in value.items()]
        return dict(pairs) if all(isinstance(key, str) for key in value) else {"$pairs": pairs}
    if isinstance(value, list | tuple):
        items = [_pack(item, f"{path}/{index}", tensors) for index, item in enumerate(value)]
        return items if isinstance(value, list) else {"$tuple": items}
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"cannot save the {type(value).__name__} at {path[1:]}")


def _unpack(value: Any, tensors: dict[str, Tensor]) -> Any:
    match value:
        case {"$tensor": name}:
            return tensors[name]
        case {"$pairs": pairs}:
            return {key: _unpack(item, tensors) for key, item in pairs}
        case {"$tuple": items}:
            return tuple(_unpack(items, tensors))
        case {"$float": text}:
            return float(text)
        case dict():
            return {key: _unpack(item, tensors) for key, item in value.items()}
        case list():
            return [_unpack(item, tensors) for item in value]
    return value

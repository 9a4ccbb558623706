"""The file format of plans and checkpoints: checksummed JSON, written atomically."""

import base64
import hashlib
import json
import math
import os
import time
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gridlayers.errors import GridError
from gridlayers.io.limits import check_size

VERSION = 3
PathLike = str | os.PathLike[str]
_DTYPES = {str(d): d for d in (torch.float64, torch.float32, torch.int64, torch.int32, torch.bool)}
# From format 3 on, so many doubles or more are written as their little-endian bytes, in Base64.
_PACKED = 10_000
# Room for a year of hourly prices at 20,000 buses.
MAX_BYTES = 2_000_000_000
_BLOCK = 2**20
# The seconds between attempts to replace a file that is in use: about two and a half in all.
_WAITS = [0.01 * 2**attempt for attempt in range(8)]


def encode(value: Any) -> Any:
    """``value`` as strict JSON data; what JSON lacks becomes an object with one ``$`` key."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, tuple):
        return {"$tuple": encode(list(value))}
    if isinstance(value, np.ndarray):
        return {"$array": encode(torch.tensor(value))}
    if (
        isinstance(value, torch.Tensor)
        and value.dtype == torch.float64
        and value.numel() >= _PACKED
    ):
        packed = base64.b64encode(value.numpy(force=True).astype("<f8").tobytes()).decode()
        return {"$doubles": [list(value.shape), packed]}
    if isinstance(value, torch.Tensor) and str(value.dtype) in _DTYPES:
        return {"$tensor": [str(value.dtype), list(value.shape), encode(value.flatten().tolist())]}
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: encode(item) for key, item in value.items()}
        return {"$dict": [encode(list(pair)) for pair in value.items()]}
    raise GridError(f"a {type(value).__name__} cannot be saved: files hold only numbers and text")


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$float" in value:
        return float(value["$float"])
    if "$tuple" in value:
        return tuple(_decode(value["$tuple"]))
    if "$dict" in value:
        return dict(_decode(value["$dict"]))
    if "$array" in value:
        return _decode(value["$array"]).numpy()
    if "$doubles" in value:
        shape, packed = value["$doubles"]
        doubles = np.frombuffer(base64.b64decode(packed, validate=True), "<f8")
        return torch.from_numpy(doubles.astype(np.float64)).reshape(shape)
    if "$tensor" in value:
        dtype, shape, numbers = _decode(value["$tensor"])
        return torch.tensor(numbers, dtype=_DTYPES[dtype]).reshape(shape)
    return {key: _decode(item) for key, item in value.items()}


def digest(data: Any) -> str:
    """The SHA-256 of JSON data, whatever its layout in a file."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


def replace(draft: Path, target: Path) -> None:
    """``os.replace``, tried again for a moment: Windows refuses while anything reads the target."""
    for seconds in _WAITS:
        try:
            return os.replace(draft, target)
        except PermissionError:
            time.sleep(seconds)
    return os.replace(draft, target)


def write(path: PathLike, kind: str, content: Mapping[str, Any]) -> None:
    """Replace the file at ``path`` in one step, so that a crash leaves the old one whole."""
    data = encode(content)
    header = {"format": f"gridlayers {kind}", "version": VERSION, "sha256": digest(data)}
    text = json.dumps(header | {"content": data}, allow_nan=False) + "\n"
    check_size(f"cannot write {path}", len(text), MAX_BYTES, "bytes")
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise GridError(f"cannot write {path}: it is not an ordinary file")
    draft = target.with_name(f".gridlayers-{uuid.uuid4().hex}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("x", encoding="ascii") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
            replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise GridError(f"cannot write {path}: {error.strerror}") from None


def _json_bytes(path: PathLike) -> bytearray:
    """A file's bytes, within the limit. Only its first block if that starts no JSON object."""
    with Path(path).open("rb") as file:
        check_size(str(path), os.fstat(file.fileno()).st_size, MAX_BYTES, "bytes")
        raw = bytearray(file.read(_BLOCK))
        # Past white space, a byte-order mark and the zeros of UTF-16.
        if raw.lstrip(b" \t\r\n\0\xef\xbb\xbf\xfe\xff").startswith(b"{"):
            while block := file.read(_BLOCK):  # A pipe has no size to check beforehand.
                raw += block
                check_size(str(path), len(raw), MAX_BYTES, "bytes")
    return raw


def read(path: PathLike, *kinds: str) -> tuple[str, dict[str, Any]]:
    """Which of ``kinds`` the file is, and its content."""
    try:
        raw = _json_bytes(path)
    except OSError as error:
        raise GridError(f"cannot read {path}: {error.strerror}") from None
    try:
        document = json.loads(raw)
        kind, version = document["format"].removeprefix("gridlayers "), document["version"]
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise GridError(f"{path} is corrupt, or is not a gridlayers {kinds[0]}") from None
    if kind not in kinds:
        raise GridError(f"{path} is a {document['format']!r} file, not a gridlayers {kinds[0]}")
    if version not in range(1, VERSION + 1):
        raise GridError(
            f"{path} has format version {version!r}, and this gridlayers reads 1 to {VERSION}; "
            "upgrade gridlayers"
        )
    try:
        if digest(document["content"]) != document["sha256"]:
            raise ValueError("its checksum does not match")
        return kind, dict(_decode(document["content"]))
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        RuntimeError,
        OverflowError,
    ) as error:
        raise GridError(f"{path} is corrupt: {error}") from None

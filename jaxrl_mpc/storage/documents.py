"""JSON documents that say what they are."""

import json
import math
from pathlib import Path
from typing import Any


def plain(value: Any) -> Any:
    """`value` in the types of strict JSON, with null for a number that is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def document(kind: str, version: int, content: dict[str, Any]) -> dict[str, Any]:
    return {"format": f"jaxrl-mpc {kind}", "format_version": version} | plain(content)


def to_json(value: Any, levels: int = 6, indent: str = "") -> str:
    """JSON with a line for each key down to `levels`, and lists of plain values on one line."""
    inner = indent + "  "
    if levels and isinstance(value, dict) and value:
        entries = (f"{json.dumps(k)}: {to_json(v, levels - 1, inner)}" for k, v in value.items())
        return "{\n" + ",\n".join(inner + entry for entry in entries) + f"\n{indent}}}"
    if levels and isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(inner + to_json(entry, 0) for entry in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)


def parse_document(source: str | Path, content: bytes, kind: str, version: int) -> dict[str, Any]:
    """The inverse of `document`. It takes every version up to `version`."""
    try:
        found = json.loads(content)
    except (ValueError, RecursionError):
        raise ValueError(
            f"{source}: the file is damaged, or is no {kind}: it is not complete JSON"
        ) from None
    if not isinstance(found, dict) or found.get("format") != f"jaxrl-mpc {kind}":
        raise ValueError(f"{source}: the file is not a jaxrl-mpc {kind}")
    stated = found.get("format_version")
    if isinstance(stated, int) and stated > version:
        raise ValueError(
            f"{source}: the {kind} has format version {stated}, which is newer than the version "
            f"{version} that this jaxrl-mpc reads; upgrade jaxrl-mpc"
        )
    if not isinstance(stated, int) or stated < 1:
        raise ValueError(f"{source}: the {kind} is damaged: it has no valid format version")
    return found

"""JSON documents that state their kind and format version."""

import json
import math
from pathlib import Path
from typing import Any


def plain(value: Any) -> Any:
    """Convert `value` to the types of strict JSON. A number that is not finite becomes null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def document(kind: str, version: int, content: dict[str, Any]) -> dict[str, Any]:
    """Return `content` as plain JSON data, with its kind and format version in front."""
    return {"format": f"jaxrl-mpc {kind}", "format_version": version} | plain(content)


def to_json(value: Any, levels: int = 6, indent: str = "") -> str:
    """Format JSON with one key per line, down to a depth of `levels`.

    A list of plain values stays on one line.
    """
    inner = indent + "  "
    if levels and isinstance(value, dict) and value:
        entries = (f"{json.dumps(k)}: {to_json(v, levels - 1, inner)}" for k, v in value.items())
        return "{\n" + ",\n".join(inner + entry for entry in entries) + f"\n{indent}}}"
    if levels and isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(inner + to_json(entry, 0) for entry in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)


def parse_document(source: str | Path, content: bytes, kind: str, version: int) -> dict[str, Any]:
    """Parse a document of this kind, in any format version up to `version`."""
    try:
        parsed = json.loads(content)
    except (ValueError, RecursionError):
        raise ValueError(
            f"{source}: the file is damaged, or is not a {kind}: it is not valid JSON"
        ) from None
    if not isinstance(parsed, dict) or parsed.get("format") != f"jaxrl-mpc {kind}":
        raise ValueError(f"{source}: the file is not a jaxrl-mpc {kind}")
    file_version = parsed.get("format_version")
    if isinstance(file_version, int) and file_version > version:
        raise ValueError(
            f"{source}: the {kind} has format version {file_version}, which is newer than the "
            f"version {version} that this jaxrl-mpc reads; upgrade jaxrl-mpc"
        )
    if not isinstance(file_version, int) or file_version < 1:
        raise ValueError(f"{source}: the {kind} is damaged: it has no valid format version")
    return parsed

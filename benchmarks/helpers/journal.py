"""Results kept on disk as they come, so that a long benchmark can be stopped and started again."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any


def remembered(folder: Path, key: dict[str, Any], run: Callable[[], Any]) -> Any:
    """The result of `run`, or that of an earlier run with this key. Both have to fit JSON."""
    name = hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()[:20]
    path = folder / f"{name}.json"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".draft")
        draft.write_text(json.dumps({"key": key, "result": run()}), "utf-8")
        draft.replace(path)
    return json.loads(path.read_text("utf-8"))["result"]

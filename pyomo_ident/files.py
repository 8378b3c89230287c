"""Writing files so that a failure leaves the old ones whole."""

import os
import secrets
from collections.abc import Mapping
from pathlib import Path


def write_atomically(texts: Mapping[Path, str]) -> None:
    """Write every text beside its file, and rename them into place only once all are on disk."""
    drafts = {path: path.with_name(f".{path.name}.{secrets.token_hex(4)}") for path in texts}
    try:
        for path, draft in drafts.items():
            with draft.open("w", encoding="utf-8", errors="replace", newline="") as file:
                file.write(texts[path])
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            draft.replace(path)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)

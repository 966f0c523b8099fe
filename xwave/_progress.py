"""What a waiting user is shown."""

import sys
import warnings
from typing import Any


def is_watched() -> bool:
    """Whether this is a terminal or a notebook."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())


def progress_bar(label: str, chunks: int, progress: bool | None) -> Any:
    progress = is_watched() if progress is None else progress
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # it falls back to text
        from tqdm.auto import tqdm
    return tqdm(desc=label, total=chunks, unit="chunk", disable=not progress, smoothing=0.05)

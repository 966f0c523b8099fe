"""The progress bar."""

import sys
import warnings
from typing import Any


def progress_bar(label: str, chunks: int, progress: bool | None) -> Any:
    """By default it shows in a terminal or a notebook."""
    if progress is None:
        shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
        progress = hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")  # it falls back to text
        from tqdm.auto import tqdm
    return tqdm(desc=label, total=chunks, unit="chunk", disable=not progress, smoothing=0.05)

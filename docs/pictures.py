"""Draw the manual's pictures, each by the code just above it.

The manual's build does so into its own folder. Run this file to renew the copies in docs/images,
which show where the pages are read as they are.
"""

import contextlib
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent
_BLOCK = re.compile(r"```python\n(.*?)```(?:\s*!\[[^]]*\]\(images/([^)]+\.jpg)\))?", re.S)


def draw(page: str, folder: Path) -> list[str]:
    """Run a page's code as far as its last picture, and give the names of those saved."""
    blocks, names = _BLOCK.findall(page), {}
    last = max((number for number, (_, name) in enumerate(blocks) if name), default=-1)
    plt.switch_backend("agg")
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for code, name in blocks[: last + 1]:
            exec(code, names)
            if name:
                figure = names.pop("figure", None) or plt.gcf()
                figure.savefig(
                    folder / name, dpi=90, bbox_inches="tight", pil_kwargs={"quality": 85}
                )
            plt.close("all")
    return [name for _, name in blocks if name]


if __name__ == "__main__":
    for path in sorted(DOCS.glob("*.md")):
        print(path.name, *draw(path.read_text("utf-8"), DOCS / "images"))

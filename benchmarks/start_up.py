"""How long the README's first lines take in a new process, over importing what xwave rests on."""

import os
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

from harness import main, race, report, scratch

README = Path(__file__).parents[1] / "README.md"


def run(code: str, cache: Path) -> None:
    with scratch() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
        subprocess.run([sys.executable, "-c", code], cwd=folder, env=environment, check=True)


def first_lines() -> None:
    code = re.findall(r"```python\n(.*?)```", README.read_text("utf-8"), re.S)[0]
    with scratch() as cache:
        ours, imports = (partial(run, c, cache) for c in (code, "import xarray, dask.array, numba"))
        first, times = race(1, ours=ours)["ours"], race(5, ours=ours, imports=imports)
    for name, seconds in {"with nothing compiled": first, "compiled": times["ours"]}.items():
        report(name, f"{seconds:.1f} s, {seconds / times['imports']:.1f}× the imports")


if __name__ == "__main__":
    main(first_lines)

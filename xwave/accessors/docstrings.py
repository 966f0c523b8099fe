"""What many methods' docstrings have in common, written once and put into each."""

import inspect
import re
import textwrap
from collections.abc import Mapping
from typing import TypeVar

from xwave.deconvolution import methods as deconvolution
from xwave.denoising import methods as denoising

Class = TypeVar("Class", bound=type)

_PARAMETERS = {
    "dims": """dims : str or sequence of str, optional
    The 1, 2 or 3 dimensions to work on. The others are a batch, each element with its own
    statistics. By default a spatial pair, known by name or by CF attributes; or else the last
    two dimensions longer than 1 that are neither time nor colour.""",
    "boundary": """boundary : str or mapping
    What lies beyond the edges, as in scipy.ndimage: ``"mirror"``, ``"reflect"``, ``"nearest"``
    (or ``"continuity"``) or ``"wrap"`` (or ``"periodic"``). Or a mapping, by dimension.""",
}
_RAISES = """Raises
------
ValueError, TypeError
    At the call, if the data or an argument is not as described. The message says what would work.

"""
_LISTS: dict[str, Mapping[str, denoising.Method | deconvolution.Method]] = {
    "{filters}": denoising.METHODS,
    "{deconvolutions}": deconvolution.METHODS,
}


def _before(text: str, sections: str, new: str) -> str:
    """With `new` before the first of those sections, or at the end."""
    found = re.search(rf"^({sections})\n---", text, re.M)
    return text[: found.start()] + new + text[found.start() :] if found else f"{text}\n\n{new}"


def _completed(text: str, parameters: Mapping[str, inspect.Parameter]) -> str:
    text = inspect.cleandoc(text)
    for mark, methods in _LISTS.items():
        lines = (f'- ``"{name}"``: {method.summary}' for name, method in methods.items())
        text = text.replace(f"    {mark}", textwrap.indent("\n".join(lines), "    "))
    own = [
        own for name, own in _PARAMETERS.items() if name in parameters and f"\n{name} :" not in text
    ]
    if own:
        heading = "" if "\nParameters\n" in text else "Parameters\n----------\n"
        text = _before(text, "Returns|Raises|Examples", heading + "\n".join(own) + "\n\n")
    return text if "\nRaises\n" in text else _before(text, "Examples", _RAISES)


def completed(methods: Class) -> Class:
    """A class whose public methods also describe `dims`, `boundary` and their errors."""
    for name, method in vars(methods).items():
        if inspect.isfunction(method) and method.__doc__ and not name.startswith("_"):
            method.__doc__ = _completed(method.__doc__, inspect.signature(method).parameters)
    return methods

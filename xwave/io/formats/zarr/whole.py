"""xwave writes every chunk of a store. So one that is missing is lost, and is no fill value."""

import json
import re
from typing import Any

from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import WrapperStore

from xwave import _checks

# In an array's folder. An attribute would be passed on to copies that omit their empty chunks.
MARKER = "xwave_whole"
MARKER_TEXT = b"Every chunk of this array was written, so a missing one is lost.\n"
BLOSC: dict[str, Any] = {"cname": "lz4", "clevel": 3}


class Checked(WrapperStore[Store]):
    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self._sparse: set[str] = set()  # the arrays that may lack chunks

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        found = await self._store.get(key, prototype, byte_range)
        chunk = re.fullmatch(r"(.*/)c(/\d+)+", key)
        if found is None and chunk and chunk[1] not in self._sparse:
            if await self._store.get(chunk[1] + MARKER, prototype) is not None:
                raise OSError(
                    f"its chunk {key} is missing: the store was not copied whole, or has been "
                    f"purged. To read missing chunks as fill values, delete {chunk[1]}{MARKER}"
                )
            if _has_our_codecs(await self._store.get(f"{chunk[1]}zarr.json", prototype)):
                _checks.warn(
                    f"the chunk {key} is missing, and is read as the fill value. If xwave.save "
                    "wrote this store, the chunk is lost."
                )
            self._sparse.add(chunk[1])
        return found


def _has_our_codecs(metadata: Buffer | None) -> bool:
    """Early stores have no marker, but then neither have copies that xarray makes of ours."""
    codecs = json.loads(metadata.to_bytes()).get("codecs", []) if metadata else []
    names = [codec.get("name") for codec in codecs]
    return (
        names == ["bytes", "blosc", "crc32c"]
        and BLOSC.items() <= codecs[1]["configuration"].items()
    )

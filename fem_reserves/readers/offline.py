"""Keeping the GIS libraries off the network, whatever a file asks of them."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_SETTINGS = {"all_proxy": "offline://", "CPL_VSIL_CURL_ALLOWED_FILENAME": "none"}
"""curl rejects this proxy before it opens a socket. The second setting closes GDAL's /vsicurl/ and
its relatives, in whose paths a file could name a proxy of its own."""
_lock = threading.RLock()


@contextmanager
def offline() -> Iterator[None]:
    """Inside the block, every request fails unsent, and no other thread reads a GIS file.

    A file can name an address in too many ways to list: a VRT may pose as a Shapefile or as a
    TIFF's mask. But each copy of GDAL, netCDF and PROJ fetches with curl, which takes its proxy
    from the environment.
    """
    with _lock:
        names = [name for name in os.environ if name.lower().endswith("_proxy")]
        saved = {name: os.environ.pop(name) for name in {*names, *_SETTINGS} & {*os.environ}}
        os.environ.update(_SETTINGS)
        try:
            yield
        finally:
            for name in _SETTINGS:
                del os.environ[name]
            os.environ.update(saved)

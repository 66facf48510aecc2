"""Land cover, shadows, heights, outlines, change and sub-pixel targets in scenes far larger than memory."""

import lazy_loader

# The names in __init__.pyi load on first use, so that the command line starts without Dask, GDAL or numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

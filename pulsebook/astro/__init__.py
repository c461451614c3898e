"""Astronomical images: crops of FITS files, with their masks, units and sky coordinates."""

from ._crop import load_crop
from ._hdus import ImageInfo, list_images

__all__ = ["ImageInfo", "list_images", "load_crop"]

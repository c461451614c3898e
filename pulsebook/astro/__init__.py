"""Astronomical images: crops of FITS files in; catalogues, PSFs and FITS files out."""

from ._catalog import catalog
from ._crop import load_crop
from ._hdus import ImageInfo, list_images

__all__ = ["ImageInfo", "catalog", "list_images", "load_crop"]

"""Saving and loading emulators and posteriors.

A file is a zip archive, as an .npz is: `jaxmech.json` holds the format version and describes the
object, and each array is an .npy member named after its place in the object. Nothing is pickled,
and loading builds only the records that `schema` lists.
"""

from jaxmech.storage.files import load, save
from jaxmech.storage.migrations import FORMAT_VERSION

__all__ = ["FORMAT_VERSION", "load", "save"]

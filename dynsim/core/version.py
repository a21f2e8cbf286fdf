"""The versions of the package and of what it stores."""

from dynsim.core.errors import DynsimError

__version__ = "0.1.0"
FORMAT_VERSION = 1
"""The version of the layout of saved files and stores."""


def require_readable_version(path: object, version: int) -> None:
    """Refuse a file whose format is newer than this package."""
    if version > FORMAT_VERSION:
        raise DynsimError(
            f"'{path}' has format version {version}, and this dynsim reads up to {FORMAT_VERSION}.",
            remedy="Upgrade dynsim.",
        )

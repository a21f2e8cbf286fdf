"""The versions of the package and of what it stores."""

from dynsim.core.errors import DynsimError

__version__ = "0.1.0"
FORMAT_VERSION = 1


def require_readable_version(path: object, version: int) -> None:
    if version > FORMAT_VERSION:
        raise DynsimError(
            f"'{path}' has format version {version}, and this dynsim reads up to {FORMAT_VERSION}. Upgrade dynsim."
        )

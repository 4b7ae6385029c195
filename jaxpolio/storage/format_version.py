"""The one version of all stored formats. A new one needs a migration from each earlier one, and its own fixtures."""

from pathlib import Path

from jaxpolio.support.errors import InputError

FORMAT_VERSION = 1


def check_version(path: Path, version: object) -> None:
    if isinstance(version, bool) or version != FORMAT_VERSION:
        later = isinstance(version, int | float) and version > FORMAT_VERSION
        remedy = "Install a newer release." if later else f"Give it the number {FORMAT_VERSION}, with no quotes."
        raise InputError(
            f"{path} has format_version {version!r}, and this jaxpolio reads version {FORMAT_VERSION}. {remedy}"
        )

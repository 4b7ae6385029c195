"""The versions of what is installed."""

import importlib.metadata
import platform


def version_of(name: str) -> str:
    """The version of "Python" or of a module as it is imported here, or "missing" with the reason."""
    if name == "Python":
        return platform.python_version()
    try:
        return str(importlib.import_module(name).__version__)
    except Exception as error:  # a library that does not suit its neighbours may raise anything
        return f"missing ({type(error).__name__})"


def recorded_versions() -> dict[str, str]:
    """The versions of jaxpolio, Python and the numerical libraries, which a result records."""
    libraries = {name: importlib.metadata.version(name) for name in ("jax", "numpy", "scipy")}
    return {"jaxpolio": version_of("jaxpolio"), "python": version_of("Python")} | libraries

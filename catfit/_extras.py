"""Optional dependencies."""

import importlib
from typing import Any

from catfit._errors import CatfitError


def require(module: str, extra: str) -> Any:
    """A module, or a refusal that names the extra which brings it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise CatfitError(
            f"this needs {package}. Install the extra catfit[{extra}], or: pip install {package}"
        ) from None

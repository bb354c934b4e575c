"""SBML to the text of a model file. Whatever has no counterpart there is refused by name."""

import importlib
import warnings

from pmmh.errors import ModelError
from pmmh.model.sbml.screening import screened
from pmmh.model.syntax import too_deep


def model_file_from(xml: str, source: str) -> str:
    """Translate a document. Doubts about it are warnings that name `source`, and comments."""
    xml = screened(xml)
    try:
        importlib.import_module("libsbml")
    except ImportError:
        raise ModelError(
            'reading SBML needs python-libsbml. Install it: pip install "pmmh[sbml]"'
        ) from None
    from pmmh.model.sbml.translation import translate

    try:
        draft = translate(xml)
    except RecursionError:
        raise too_deep() from None
    for doubt in draft.doubts:
        warnings.warn(f"{source}: {doubt}", stacklevel=4)
    return draft.text()

"""SBML to the text of a model file. Whatever has no counterpart there is refused by name."""

import importlib
import warnings

from pmmh.errors import ModelError
from pmmh.model.sbml.screening import screened
from pmmh.model.syntax import too_deep
from pmmh.model.system import ImportDoubt


def model_file_from(xml: str, source: str) -> tuple[str, list[ImportDoubt]]:
    """Translate a document. What is left out or doubted is a warning, and a comment."""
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
    for message in draft.warnings:
        warnings.warn(f"{source}: {message}", stacklevel=4)
    return draft.text(), [x._replace(problem=f"{source}: {x.problem}") for x in draft.doubts]

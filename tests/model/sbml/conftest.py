import pytest

import pmmh


@pytest.fixture
def exported(tmp_path):
    """A function from a model in Antimony's language to the SBML file that Antimony exports.

    In that language `->` is reversible, `=>` is not, and `$` marks a boundary species.
    """
    antimony, libsbml = pytest.importorskip("antimony"), pytest.importorskip("libsbml")

    def export(text, *edits, level=3):
        antimony.clearPreviousLoads()
        assert antimony.loadAntimonyString(text) >= 0, antimony.getLastError()
        xml = antimony.getSBMLString(antimony.getMainModuleName())
        if level != 3:
            document = libsbml.readSBMLFromString(xml)
            assert document.setLevelAndVersion(level, {1: 2, 2: 4}[level], False)
            xml = libsbml.writeSBMLToString(document)
        for old, new in edits:
            assert old in xml
            xml = xml.replace(old, new)
        (path := tmp_path / "cell.xml").write_text(xml, encoding="utf-8")
        return path

    return export


@pytest.fixture
def imported(exported):
    return lambda *arguments, **options: pmmh.load_model(exported(*arguments, **options))

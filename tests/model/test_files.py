import re
import tomllib
from datetime import datetime
from pathlib import Path

import pytest

from pmmh.errors import ModelError
from pmmh.model import Model, builtin_names, builtin_text, load_model

SIR = builtin_text("sir")
MANUAL = Path(__file__).parents[2] / "docs" / "models.md"


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "sir.toml").write_bytes(text.encode(encoding))
        return load_model(tmp_path / "sir.toml")

    return load


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_files_as_editors_save_them(load, encoding, newline):
    text = "# modèle\n" + SIR
    assert load(text.replace("\n", newline), encoding) == load_model("sir")


def test_a_code_page_is_not_guessed_for_names(load):
    with pytest.raises(ModelError, match="UTF-8"):
        load(SIR.replace("infected =", '"infectés" ='), "cp1252")


def test_spaces_pasted_from_a_web_page(load):
    assert load(SIR.replace(" ", "\N{NO-BREAK SPACE}")) == load_model("sir")


def test_toml_dates(load):
    assert load(SIR.replace("t0 = 0", "t0 = 1978-01-21")).t0 == datetime(1978, 1, 21)


def test_an_error_names_the_file_the_entry_and_a_fix(load):
    with pytest.raises(ModelError) as caught:
        load(SIR.replace("gamma * I", "gama * I"))
    assert str(caught.value) == (
        'sir.toml, [reactions] recovery: unknown name "gama" in "gama * I". Did you mean "gamma"?'
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("a = Normal(0, 1)", "line 1.*in quotes"),
        ("a = “x”", "straight quotes"),
        ("θ = 1", "quotes around a name"),
        ("a = 1\na = 2\n", "only once"),
        ("time,y\n1,2\n", "name = value"),
        pytest.param("a = " + "[" * 5000, "not valid TOML", id="deep"),
        pytest.param("#" * 1_000_001, "at most 1,000,000 bytes", id="large"),
    ],
)
def test_unreadable_files(load, text, message):
    with pytest.raises(ModelError, match=f"^sir.toml: .*{message}"):
        load(text)


def test_missing_models(tmp_path):
    for read in (load_model, builtin_text):
        with pytest.raises(ModelError, match='Did you mean "lotka_volterra"'):
            read("lotka-volterra")
    with pytest.raises(ModelError, match="cannot read"):
        load_model(tmp_path)


def test_the_manual_runs_and_lists_the_built_in_models():
    manual = MANUAL.read_text(encoding="utf-8")
    for snippet in re.findall(r"```toml\n(.*?)```", manual, re.DOTALL):
        assert Model(**tomllib.loads(snippet)).observations
    for snippet in re.findall(r"```python\n(.*?)```", manual, re.DOTALL):
        exec(snippet, {})
    assert all(f"`{name}`" in manual for name in builtin_names())

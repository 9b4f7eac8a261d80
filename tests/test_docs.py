"""Every code sample in the README and the docs runs, and the references leave nothing out."""

import inspect
import re
import shlex
import subprocess
import sys
import tomllib
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from unittest.mock import patch

import pytest

import safectrl
from cart_fmu import build
from safectrl._cli import COMMANDS, main
from safectrl._methods import METHODS
from safectrl._plants.registry import GROUP, make_installed

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w*)(?: title="(.+?)")?\n(.*?)^```$', re.DOTALL | re.MULTILINE)
INSTALLING = ("python", "pip", "source")  # as `make test` has done by now


def text_of(page):
    return (ROOT / "docs" / page).read_text(encoding="utf-8")


def run_shell(code):
    for program, *words in (shlex.split(line, comments=True) for line in code.splitlines()):
        words = [re.sub("^python(?= )", lambda _: shlex.quote(sys.executable), w) for w in words]
        if program == "python" and words[0].endswith(".py"):
            subprocess.run([sys.executable, *words], check=True)
        elif program == "safectrl":
            assert main(words) == 0, words
        elif program == "make":
            assert f"\n{words[0]}:" in (ROOT / "Makefile").read_text()
        else:
            assert program in INSTALLING


def run_entry_points(code):
    for target in tomllib.loads(code)["project"]["entry-points"][GROUP].values():
        assert safectrl.optimize(make_installed(target), max_evals=1).nfev == 1


@pytest.mark.parametrize("page", [p for p in PAGES if "```" in text_of(p)], ids=lambda p: p.name)
def test_the_samples_run(page, tmp_path, monkeypatch):
    """In order and in one folder. A block with a title is a file for the later ones.

    A text block is output, or a formula.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    names, blocks = {"__name__": __name__}, BLOCK.findall(text_of(page))
    runners = {"python": lambda code: exec(code, names), "sh": run_shell, "toml": run_entry_points}
    assert 2 * len(blocks) == text_of(page).count("```")
    if "cart.fmu" in text_of(page):
        build("cart.fmu")
    with patch.dict(METHODS):
        for language, title, code in blocks:
            if title:
                Path(title).write_text(code, encoding="utf-8")
            elif language != "text":
                runners[language](code)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.+)", text_of(target).lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def words_in_code(*pages):
    spans = re.findall(r"`([^`\n]+)`", "".join(BLOCK.sub("", text_of(page)) for page in pages))
    return set(re.findall(r"[\w-]+", " ".join(spans)))


def test_every_public_name_argument_and_option_is_documented():
    public = [getattr(safectrl, name) for name in safectrl.__all__ if name != "Status"]
    wanted = {*safectrl.__all__, *safectrl.Status} - {"Status"}
    wanted |= {name for item in public for name in inspect.signature(item).parameters}
    assert wanted - words_in_code("api.md", "environments.md") == set()
    options = {option.name for method in METHODS.values() for option in fields(method)}
    assert options - words_in_code("methods.md") == set()


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_is_documented(command, capsys):
    with suppress(SystemExit):
        main([command, "--help"])
    flags = set(re.findall(r"^  (--[a-z-]+)", capsys.readouterr().out, re.MULTILINE))
    assert "--json" in flags
    assert flags - words_in_code("cli.md") == set()

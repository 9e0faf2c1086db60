"""The manual's code runs."""

import re
import shutil
import sys
from pathlib import Path

import pytest

from cjax.cli import main

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page.read_text("utf-8") for page in sorted(ROOT.glob("docs/*.md"))}
CODE = {name: re.findall(r"```python\n(.*?)```", text, re.S) for name, text in PAGES.items()}


@pytest.mark.parametrize("page", [name for name, blocks in CODE.items() if blocks])
def test_a_pages_code_runs(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page == "tutorial.md":
        for path in ROOT.glob("examples/birds.*"):
            shutil.copy(path, tmp_path)
        assert Path("birds.toml").read_text() in PAGES[page]
        for line in re.findall(r"```sh\n(.*?)\n```", PAGES[page]):
            monkeypatch.setattr(sys, "argv", line.split())
            with pytest.raises(SystemExit, match="0"):
                main()
        capsys.readouterr()
    exec(compile("\n".join(CODE[page]), page, "exec"), {})
    assert capsys.readouterr().out

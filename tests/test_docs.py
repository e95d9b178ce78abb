"""The manual's examples are run, page by page. Blocks marked `bash` install or build, and are left out."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from incrsyn import limits
from incrsyn.expressions.parser import FUNCTIONS
from incrsyn.spec import schema
from tests.support import ROOT, SPECS, written

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), flags=re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if "```sh" in page.read_text()], ids=lambda page: page.name)
def test_examples_run(page):
    shutil.copytree(SPECS, "specs")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for language, code in blocks(page):
        if language == "yaml" and (name := re.match(r"# (\w+\.yaml)\n", code)):
            written(code, name[1])
        elif language in ("sh", "python"):
            command = ["sh", "-ec", code] if language == "sh" else [sys.executable, "-c", code]
            result = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
            assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or re.search(rf"^#+ {anchor.replace('-', ' ')}$", target.read_text(), re.M | re.I)


def test_the_spec_page_has_every_key_function_and_limit():
    page = (ROOT / "docs" / "spec.md").read_text()
    keys = {key for section in schema.Section.__subclasses__() for key in section.model_fields}
    assert {*keys, *FUNCTIONS} <= set(re.findall(r"\w+", page))
    stated = re.findall(r"\| ([\d,]+) \|$", page.partition("\n## Limits")[2], re.M)
    assert sorted(stated) == sorted(f"{value:,}" for name, value in vars(limits).items() if name.isupper())

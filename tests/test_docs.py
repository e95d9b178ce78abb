"""The manual's examples are run, page by page. Blocks marked `bash` install or build, and are left out."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from incrsyn.base import limits
from incrsyn.expressions.parser import FUNCTIONS
from incrsyn.spec import schema
from tests.support import ROOT, SPECS, mostly_long, written

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_COMMANDS = {page.name: page for page in PAGES if "```sh" in page.read_text()}


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), flags=re.M | re.S)


def in_shell(code):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    result = subprocess.run(["sh", "-ec", code], env=environment, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("page", mostly_long(WITH_COMMANDS, "actuators.md", "deployment.md", "weights.md"))
def test_examples_run(page, cli):
    """The README's commands run as they are typed. The others run in this process, which saves their start-up."""
    shutil.copytree(SPECS, "specs")
    names = {"__name__": "example"}
    for language, code in blocks(WITH_COMMANDS[page]):
        if language == "yaml" and (name := re.match(r"# (\w+\.yaml)\n", code)):
            written(code, name[1])
        elif language == "python":
            exec(code, names)
        for line in code.splitlines() if language == "sh" else ():
            program, *arguments = shlex.split(line, comments=True)
            if program == "incrsyn" and ">" not in arguments and page != "README.md":
                result = cli(*arguments)
                assert result.code == 0, result.err
            else:
                in_shell(line)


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

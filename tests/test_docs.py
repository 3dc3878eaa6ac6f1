import importlib
import re

import pytest

from peerwatt_cli.main import build_parser
from tests.cli.test_commands import parsers
from tests.support.servers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
INTERFACE = (ROOT / "docs/interface.md").read_text()


def rows(section):
    text = INTERFACE.partition(f"## {section}\n")[2].partition("\n## ")[0]
    return [re.findall("`([^`]+)`", line) for line in text.splitlines() if line.startswith("| `")]


def test_the_stable_commands_are_those_that_exist():
    listed = {f"{command} {each}".strip() for command, *subcommands in rows("Commands") for each in subcommands or [""]}
    assert listed == {parser.prog for parser in parsers(build_parser()) if parser.get_default("run")}


def test_the_stable_python_names_exist_and_their_example_runs():
    for module, *names in rows("Python"):
        assert all(hasattr(importlib.import_module(module), name) for name in names)
    exec(re.search("```python\n(.*?)```", INTERFACE, re.DOTALL)[1], {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall("^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}, target


def test_the_readme_leads_to_every_page():
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= set(re.findall(r"docs/[\w-]+\.md", PAGES[0].read_text()))

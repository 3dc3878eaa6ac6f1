import importlib
import pkgutil
import re

import pytest

from peerwatt_cli.main import build_parser
from tests.cli.test_commands import parsers
from tests.support.servers import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
PACKAGES = {package.name: package for package in ROOT.glob("*/peerwatt_*")}
TOP_FOLDERS = {package.parent.name for package in PACKAGES.values()}
TOP_FOLDERS |= {".ci", "ansible", "benchmarks", "contracts", "docs", "examples", "requirements", "scripts", "tests"}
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
    linked = {ROOT / target for target in re.findall(r"\]\(([^)#]+)", PAGES[0].read_text())}
    assert set(PAGES[1:]) <= linked


def stale_names(text):
    """The paths and dotted names in a page's code spans and blocks that the repository does not have.

    A path of ours starts at a top folder or at a package. Any other relative path is a user's, unless it is source.
    """
    code = " ".join(span for _, span in re.findall("(`+)(.+?)\\1", text, re.DOTALL))
    return [name for name in re.findall(r"[\w./~-]+", code) if not exists(name)]


def exists(name):
    first, slash, rest = name.partition("/")
    if slash and first in PACKAGES:
        return (PACKAGES[first] / rest).exists()
    if slash and first in TOP_FOLDERS:
        return (ROOT / name).exists()
    if re.fullmatch(r"peerwatt_\w+(\.\w+)+", name):
        try:
            pkgutil.resolve_name(name)
        except (ImportError, AttributeError):
            return False
        return True
    return name.startswith("/") or not name.endswith((".py", ".sol"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_path_and_module_that_a_page_names_exists(page):
    assert stale_names(page.read_text()) == []


def test_a_path_or_module_that_has_gone_is_noticed():
    gone = ["tests/gone.py", "peerwatt_edge/gone/", "peerwatt_market.book.gone", "gone/Settlement.sol"]
    page = "`edge/`, `keys/operator.key`, `{}`, `{}` and `{}`\n```sh\ncat {}\n```".format(*gone)
    assert stale_names(page) == gone


def test_each_test_that_the_security_page_cites_exists():
    cited = set(re.findall(r"`(test_\w+)`", (ROOT / "docs/security.md").read_text()))
    sources = "".join(path.read_text() for path in (ROOT / "contracts/test").rglob("*.sol"))
    assert len(cited) > 10
    assert cited - set(re.findall(r"function (test_\w+)", sources)) == set()

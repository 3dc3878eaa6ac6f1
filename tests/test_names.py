import ast
from collections import defaultdict

from tests.support.servers import ROOT

# The API's classes name its schemas, and those names are released.
RELEASED_SCHEMAS = {("api.py", "Limits")}


def test_no_two_public_classes_share_a_name():
    files_by_name = defaultdict(list)
    for path in ROOT.glob("*/peerwatt_*/**/*.py"):
        for node in ast.parse(path.read_bytes()).body:
            is_public_class = isinstance(node, ast.ClassDef) and not node.name.startswith("_")
            if is_public_class and (path.name, node.name) not in RELEASED_SCHEMAS:
                files_by_name[node.name].append(path.relative_to(ROOT).as_posix())
    assert files_by_name["Line"] == ["market/peerwatt_market/statement.py"]
    assert {name: files for name, files in files_by_name.items() if len(files) > 1} == {}

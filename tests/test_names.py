import ast
from collections import Counter
from pathlib import Path

import parcpm


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text()) for path in Path(parcpm.__file__).parent.rglob("*.py"))
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []

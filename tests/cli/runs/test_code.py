"""A result is stale once any module that it imports has changed."""

from hisrd_cli.runs.code import _imports


def test_a_comment_hides_no_import(tmp_path):
    path = tmp_path / "module.py"
    path.write_text("from . import (\n    first,  # This gives f(x).\n    second,\n)\n")
    assert _imports("hisrd.module", path) == ["hisrd", "hisrd.first", "hisrd.second"]

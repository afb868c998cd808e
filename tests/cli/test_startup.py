import sys

import pytest

from kexp_dask.cli.startup import postponing


@pytest.fixture
def package(tmp_path, monkeypatch):
    """`slow`, which prints a line when it is run."""
    (tmp_path / "slow").mkdir()
    (tmp_path / "slow" / "__init__.py").write_text("print('loaded')\nANSWER = 42\n")
    (tmp_path / "slow" / "part.py").write_text("from slow import ANSWER\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield
    for name in "slow", "slow.part":
        sys.modules.pop(name, None)


def test_a_postponed_module_is_loaded_once_and_only_when_used(package, capsys):
    with postponing("slow"):
        import slow

        assert not hasattr(slow, "__file__")
        assert capsys.readouterr().out == ""
        from slow.part import ANSWER

        assert slow.ANSWER == ANSWER == 42
    assert capsys.readouterr().out == "loaded\n"
    assert hasattr(sys.modules["slow"], "__file__")


def test_an_unused_one_leaves_no_trace(package):
    with postponing("slow"):
        import slow  # noqa: F401
    assert "slow" not in sys.modules

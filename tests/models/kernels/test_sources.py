from freshrank.models.kernels import sources
from freshrank.models.kernels.sources import imports

SOURCE = """
import a.b as c, d
from .sibling import e
from .. import (
    f,  # a remark
    g,
)

def later():
    '''A line of prose may
    import nothing at all.'''
    from h.i import j
"""


def test_the_kernel_cache_follows_every_form_of_import():
    found = set(imports(SOURCE, "top.inner"))
    assert found >= {"a.b", "d", "top.inner.sibling", "top.f", "top.g", "h.i", "h.i.j"}
    assert "nothing" not in found


def test_a_fingerprint_changes_with_what_is_imported_at_any_depth(tmp_path, monkeypatch):
    def after(name, text):
        (tmp_path / "freshrank" / f"{name}.py").write_text(text)
        sources._read.cache_clear()
        return sources.fingerprint.__wrapped__("freshrank.top")

    (tmp_path / "freshrank").mkdir()
    monkeypatch.setattr(sources, "_HOME", tmp_path)
    try:
        after("top", "from freshrank.middle import f")
        after("middle", "from . import bottom")
        assert after("bottom", "LIMIT = 1") == after("other", "") != after("bottom", "LIMIT = 2")
    finally:
        sources._read.cache_clear()

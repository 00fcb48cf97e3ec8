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

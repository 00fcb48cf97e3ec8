import pytest

from freshrank.files import BadFileError, ReadOptions
from freshrank.files.reader import read_events, read_items
from freshrank.store.records.items import ITEM_SCHEMA


@pytest.fixture
def saved(tmp_path):
    """Saves text or bytes under a name that says nothing of the format."""

    def save(content):
        path = tmp_path / "upload"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def _row(fields, first):
    """A row's first values, and the later ones up to the last that is there."""
    values = [value for name, value in fields.items() if name != "visitor"]
    while len(values) > first and values[-1] is None:
        values.pop()
    return tuple(values)


def _reading(read, saved, first, names=None):
    def rows_and_report(content, **options):
        with read(saved(content), ReadOptions(**options), name="f") as checked:
            table = checked.table().select(names or checked.schema.names)
            rows = [_row(row, first) for row in table.to_pylist()]
            assert len(rows) == checked.report.rows
            return rows, checked.report

    return rows_and_report


@pytest.fixture
def events(saved):
    return _reading(read_events, saved, 7)


@pytest.fixture
def items(saved):
    return _reading(read_items, saved, 4, ITEM_SCHEMA.names)


@pytest.fixture
def refusal(events):
    """The error for an events file that must be refused."""

    def refuse(content, **options):
        with pytest.raises(BadFileError) as caught:
            events(content, **options)
        assert "\n" not in str(caught.value)
        return caught.value

    return refuse


@pytest.fixture
def small_blocks(monkeypatch):
    """Puts many block boundaries into a small file."""
    monkeypatch.setattr("freshrank.files.formats.text.BLOCK_BYTES", 101)

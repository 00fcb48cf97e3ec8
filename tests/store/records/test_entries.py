"""The encodings of entries."""

import msgspec
import pyarrow as pa
import pytest

from freshrank.models.errors import NewerFormatError
from freshrank.store.records import entries
from freshrank.store.records.entries import Encoded, Entry
from freshrank.store.records.events import EVENT_SCHEMA, Event, event_table
from freshrank.store.records.formats import TableFormat

PLAIN = Event("ann", "mug", "view", None, None, 5, "e1")
FULL = PLAIN._replace(type="purchase", value=18.0, basket="order-77", via="list")
pack = msgspec.msgpack.encode


def read(encoded, repeats=b""):
    changes, unreadable = entries.decode([Entry(2, 1, 0, repeats, encoded)])
    assert not unreadable
    return changes[0].content.table.drop_columns("arrived")


@pytest.mark.parametrize(
    "encode", [entries.encode_events, lambda e: entries.encode(entries.Events(event_table(e)))]
)
def test_fields_take_room_only_where_an_event_has_them(encode):
    for events in ([], [PLAIN], [PLAIN, FULL], [PLAIN._replace(id=None, via="list")]):
        assert read(encode(events)) == event_table(events)
    assert len(entries.encode_events([PLAIN]).data) == len(pack([PLAIN[:7]]))
    assert b"basket" not in encode([PLAIN]).data


def test_a_repeated_event_takes_its_later_fields_with_it():
    encoded = entries.encode_events([FULL._replace(value=1.0), PLAIN, FULL])
    assert read(encoded, b"[0]") == event_table([PLAIN, FULL])


WIDER = TableFormat(EVENT_SCHEMA.append(pa.field("mood", pa.string())))


@pytest.mark.parametrize(
    "encoded",
    [
        Encoded("from the future", b"?"),
        Encoded("erase", pack({"type": "erase", "user": "ann", "before": 5})),
        Encoded("events", pack([[*PLAIN, "one more"]])),
        Encoded("import", WIDER.encode(event_table([PLAIN]).append_column("mood", [["glad"]]))),
    ],
)
def test_what_a_later_release_wrote_is_never_taken_for_damage(encoded):
    with pytest.raises(NewerFormatError, match="upgrade Freshrank"):
        read(encoded)

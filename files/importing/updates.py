"""What a shop's export may change in the stored catalogue, beyond what its cells hold."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from freshrank.files.cells.table import present, truth
from freshrank.files.options import ReadOptions
from freshrank.files.report import Report, listing
from freshrank.files.rows.items import ItemFindings
from freshrank.store.records.attributes import decode_attributes, encode_attributes
from freshrank.store.records.items import BY_ABSENCE, put_changes

# No header tells an export of some products from one of all. It is taken to be full if it lacks
# at most this share of them, or at most these few where that is no more than half.
_LOST_SHARE, _LOST_FEW = 0.2, 5
_PRODUCT, _OPTIONS = 1, 2


def _part(sources: Any, part: int) -> Any:
    return pc.extract_regex(sources, rf"^(?:[^\t]*\t){{{part}}}(?P<part>[^\t]*)").flatten()[0]


def _put(changes: Any, name: str, column: Any) -> Any:
    return changes.set_column(changes.column_names.index(name), name, column)


def missing(
    changes: Any, stored: Any, findings: ItemFindings, options: ReadOptions, report: Report
) -> Any:
    """The changes that hide what the platform's earlier exports had, and this full one has not."""
    theirs = truth(pc.starts_with(stored["source"], findings.platform.name + "\t"))
    shown = stored.filter(theirs & ~truth(stored["hidden"]))
    gone = shown.filter(pc.invert(pc.is_in(shown["item"], changes["item"])))
    if not len(gone) or options.extent == "partial" or not (findings.whole or options.extent):
        return changes[:0]
    products, lost = (pc.unique(_part(rows["source"], _PRODUCT)) for rows in (shown, gone))
    lost = pc.is_in(lost, _part(changes["source"], _PRODUCT)).false_count
    few = lost <= max(_LOST_SHARE * len(products), min(_LOST_FEW, len(products) / 2))
    items = gone["item"].to_pylist()
    if report.bad or not (few or options.extent):
        remedy = "correct its bad rows" if report.bad else "give --extent full"
        report.note(
            f"The export lacks {len(items):,} items of earlier ones. It was taken to be partial, "
            f"so they stay; to hide them, {remedy}."
        )
        return changes[:0]
    report.note(f"Items that the export no longer has are hidden: {listing(items)}.")
    return put_changes([{"item": item, "hidden": True, "hidden_by": BY_ABSENCE} for item in items])


def against(changes: Any, stored: Any, findings: ItemFindings, report: Report) -> Any:
    """An item stays hidden for a reason that the file does not speak of, and loses old options."""
    before = stored.take(pc.index_in(changes["item"], stored["item"]))
    if "hidden" not in report.columns:
        why, lifted = before["hidden_by"], pa.array([*findings.reasons, BY_ABSENCE, ""])
        kept = present(why) & ~truth(pc.is_in(why, lifted))
        back = truth(pc.equal(why, BY_ABSENCE)) & findings.whole
        for name, shown in (("hidden", False), ("hidden_by", "")):
            column = pc.if_else(back, changes[name].fill_null(shown), changes[name])
            changes = _put(changes, name, pc.if_else(kept, None, column))
    if not (
        findings.whole and any(role.startswith(("option", "features")) for role in report.columns)
    ):
        known = present(before["source"]) & ~truth(pc.equal(before["source"], ""))
        return _put(changes, "source", pc.if_else(known, None, changes["source"]))
    return _without_old_options(changes, before)


def without_idle_removals(changes: Any, unused: set[str]) -> Any:
    """Most columns of a wide export are empty, and no item has these attributes to lose."""
    if not (names := "|".join(filter(str.isidentifier, unused))):
        return changes
    bare = pc.replace_substring_regex(changes["attributes"], f'(?:,"(?:{names})":null)+', "")
    return _put(changes, "attributes", bare)


def _without_old_options(changes: Any, before: Any) -> Any:
    old, now = (_part(rows["source"], _OPTIONS) for rows in (before, changes))
    differ = truth(pc.not_equal(old, now))
    rows = np.flatnonzero(differ)
    given = decode_attributes(changes["attributes"].take(rows).fill_null("{}").to_pylist())
    texts = [
        encode_attributes(dict.fromkeys(names.split(",")[1:]) | own)
        for names, own in zip(old.take(rows).to_pylist(), given, strict=True)
    ]
    column = changes["attributes"].combine_chunks()
    replaced = pc.replace_with_mask(column, pa.array(differ), pa.array(texts, pa.string()))
    return _put(changes, "attributes", replaced)

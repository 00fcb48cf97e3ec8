"""A table of items from no platform that is known: what it hides, and whether it can be read."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from freshrank.files.cells.table import ATTRIBUTE, Chunk, present
from freshrank.files.columns.names import plain
from freshrank.files.report import BadFileError, printable
from freshrank.files.rows.variants import is_among

_FEW = 12
_PLAIN = "or give --platform none to read each row as an item and each column as an attribute"
_WOO_TYPES = re.compile("(simple|variable|variation|grouped|external)(downloadable|virtual)*")
_WOO_VISIBILITIES = {"visible", "catalog", "search", "hidden"}
_PARTS = {"variant", "variation", "sku", "rule", "image", "media", "video"}
_SHOWN = re.compile(
    """(is|product)?(published|visible|active|enabled|status|aktiv|veröffentlicht|sichtbar|actif\
|publié|statut|activo|publicado|estado|attivo|pubblicato|ativo|actief)"""
)
_YES = "true t yes y 1 ja oui sí si sim wahr vrai active published publish enabled live visible"
_NO = """false f no n 0 -1 nein nee non não falsch faux inactive unpublished disabled draft archived
    hidden private pending deleted trash discontinued"""


def _few_values(chunk: Chunk) -> dict[str, set[str]]:
    """The values of each attribute that has only a few."""
    found = {}
    for role, cells in chunk.cells.items():
        if role.startswith(ATTRIBUTE) or role == "item":
            values = pc.unique(cells[:10_000].cast(pa.string())).drop_null()
            if 0 < len(values) <= _FEW:
                found[role] = {v if v == "-1" else plain(v) for v in values.to_pylist()}
    return found


def refuse_layouts(chunk: Chunk, columns: dict[str, str]) -> None:
    """Refuses a shop's export that a plain reading would get wrong. `columns` names each role."""
    few = _few_values(chunk)
    typed = any(all(map(_WOO_TYPES.fullmatch, values)) for values in few.values())
    if typed and any(
        v <= _WOO_VISIBILITIES or {"-1"} <= v <= {"-1", "0", "1"} for v in few.values()
    ):
        raise BadFileError(
            "holds WooCommerce's values under headings that are not its English ones, so drafts "
            f"and prices cannot be told; export it with English as your user's language, {_PLAIN}"
        )
    if translated := [name for name in columns.values() if re.search(r"\(x, ?y, ?z", name)]:
        raise BadFileError(
            f"has the heading {printable(translated[0])}, as PrestaShop's files do, but not its "
            f"English headings; use those of its sample file, {_PLAIN}"
        )
    for role, values in few.items():
        if values & _PARTS and values - _PARTS in (
            {"product"},
            {"variable"},
            {"simple", "variable"},
        ):
            raise BadFileError(
                f"has rows of several kinds in column {printable(columns[role])}, in a layout that "
                f"is not known; save one row for each item, {_PLAIN}"
            )


def hiding(chunk: Chunk) -> dict[str, pa.Array]:
    """For each column such as `published` or `status`, whether each of its cells hides."""
    found = {}
    for role in (role for role in chunk.cells if role.startswith(ATTRIBUTE)):
        if _SHOWN.fullmatch(plain(name := role.removeprefix(ATTRIBUTE))):
            cells = chunk.text(role)
            no = is_among(cells, _NO)
            if (present(cells) == (no | is_among(cells, _YES))).all():
                found[name] = pa.array(no, mask=~present(cells))
    return found

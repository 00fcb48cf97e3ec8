"""Which of a user's events are the lines of one order, and whether more lines may follow.

The place of a line means nothing, but while an order is coming in, its last line is the newest
thing that is known. So lines are tied only once the log's clock has moved on.
"""

from typing import Any

from freshrank.models.kernels.jit import helper
from freshrank.models.online.clock import VISIT_PAUSE, moment
from freshrank.models.online.tables import NONE, Ledger

_MOST_LINES = 1024


@helper
def _is_line_of(ledger: Ledger, purchase: Any, row: int) -> bool:
    """Whether an event is a purchase of the same basket or, with none, of the same moment."""
    if row == NONE:
        return False
    event = ledger.events[row]
    at_once = moment(ledger, event) == moment(ledger, purchase)
    same = event.basket == purchase.basket and (event.basket != 0 or at_once)
    return bool(same and ledger.types[event.type].purchase)


@helper
def count_lines(ledger: Ledger, row: int) -> int:
    """How many events from `row` back are one order. Any other event counts as one."""
    last, lines = ledger.events[row], 1
    if ledger.types[last.type].purchase:
        row = last.user_before
        while lines < _MOST_LINES and _is_line_of(ledger, last, row):
            lines, row = lines + 1, ledger.events[row].user_before
    return lines


@helper
def is_ordering(ledger: Ledger, newest: int) -> bool:
    """Whether a user's newest event is a line of an order that may still be coming in.

    Lines of one moment are complete at the next. Lines with times of their own need a pause.
    """
    if newest == NONE or not ledger.types[ledger.events[newest].type].purchase:
        return False
    last = ledger.events[newest]
    until, before = moment(ledger, last), last.user_before
    if _is_line_of(ledger, last, before) and moment(ledger, ledger.events[before]) != until:
        until += VISIT_PAUSE
    return bool(ledger.parameters[0].now <= until)


@helper
def is_between_orders(ledger: Ledger, newest: int, items: int, ties: int) -> bool:
    """Whether a user's newest event is a purchase, and most of their last items follow a line."""
    followers = 0
    while ties:
        followers, ties = followers + 1, ties & ties - 1
    return bool(2 * followers > items and ledger.types[ledger.events[newest].type].purchase)

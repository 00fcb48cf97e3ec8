"""Storing what Shopify's webhooks tell. Every step is safe to repeat, and to run at once."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import msgspec
import xxhash

from freshrank.files import BadFileError
from freshrank.files.webhooks import payloads
from freshrank.files.webhooks.orders import Repaid, Told, ids_of
from freshrank.files.webhooks.products import Catalogue, Origins
from freshrank.service.context import Context
from freshrank.service.http.problems import ProblemError
from freshrank.store.archive.refunds import buyers
from freshrank.store.live.read.items import describe_item
from freshrank.store.log.facts import Facts
from freshrank.store.log.intake import Intake
from freshrank.store.log.stream import TooManyNamesError
from freshrank.store.records.attributes import IN_STOCK
from freshrank.store.records.batches import ANY, WEBHOOK, Batch, Claim, Erasure
from freshrank.store.records.events import FieldError
from freshrank.store.records.times import parse_timestamp
from freshrank.store.records.users import user_id

log = logging.getLogger(__name__)

# Shopify waits five seconds for an answer, and tries again for four hours.
ANSWER_S, _RETRIES_S = 4.0, 5 * 3600
_unfinished: set[asyncio.Task[Any]] = set()


class Outcome(NamedTuple):
    position: int = 0
    errors: tuple[str, ...] = ()
    ignored: bool = False


IGNORED = Outcome(ignored=True)


class Delivery:
    def __init__(self, context: Context, topic: str, body: bytes, triggered: str | None) -> None:
        self._context, self._storage = context, context.storage
        self._topic, self._body = topic, body
        self._digest = xxhash.xxh3_128_hexdigest(f"{topic}\0{triggered}\0".encode() + body)
        self._told_at, self._is_late = time.time_ns() // 1000, False
        with suppress(FieldError):
            self._told_at = parse_timestamp(triggered) if triggered else self._told_at

    async def store(self) -> Outcome:
        """Work that outlasts Shopify's patience goes on, and leaves a mark for its next try."""
        if self._topic not in TOPICS:
            return IGNORED
        _unfinished.add(task := asyncio.create_task(self._run()))
        task.add_done_callback(_unfinished.discard)
        if not (await asyncio.wait([task], timeout=ANSWER_S))[0]:
            self._is_late = True
            raise ProblemError(503, "this takes long, and goes on; retry shortly")
        return task.result()

    async def _run(self) -> Outcome:
        storage, mark = self._storage, f"delivered:{self._digest}"
        if position := await storage.redis(lambda: storage.database.call("GET", mark)):
            return Outcome(int(position))
        kind, store = TOPICS[self._topic]
        payload: Any = await self._context.scan(lambda: payloads.decode(self._body, kind))
        try:
            outcome = await store(self, payload)
        except (BadFileError, TooManyNamesError) as error:
            # No retry would help, and failures would cost the shop its subscription.
            outcome = Outcome(errors=(str(error),))
        if outcome.errors:
            log.warning("not all of a webhook %s was stored: %s", self._topic, outcome.errors[0])
        if self._is_late:
            words = mark, outcome.position, "EX", _RETRIES_S
            await storage.redis(lambda: storage.database.call("SET", *words))
        return outcome

    async def _decide(self, change: Callable[[Intake], object]) -> int:
        return await self._storage.redis(lambda: self._storage.log.decide(change))

    async def order(self, order: payloads.Order) -> Outcome:
        read = partial(Told.of_order, order, self._context.settings.max_id_bytes)
        return await self._tell(told) if (told := await self._context.scan(read)) else IGNORED

    async def refund(self, refund: payloads.Refund) -> Outcome:
        read = partial(Told.of_refund, refund, self._context.settings.max_id_bytes)
        return await self._tell(await self._context.scan(read))

    async def _tell(self, told: Told) -> Outcome:
        storage, repaid = self._storage, list[Repaid]()

        def begin(intake: Intake) -> None:
            repaid[:] = told.begin(intake)

        def missed(intake: Intake) -> bool:
            return any(intake.orders.has_missed(event) for event in refunds if event.item != ANY)

        position = await self._decide(begin)
        if told.purchases or told.claims:
            position = (await storage.take(told.bought())).position
        raises, balances = await storage.redis(lambda: storage.log.look(told.edits))
        if raises.events:
            position = (await storage.take(raises)).position
        if refunds := [event for one in repaid for event in one.events]:
            await storage.take(batch := Batch(refunds, way=WEBHOOK))
            # Their order may have come just after history was searched for it.
            if await storage.redis(lambda: storage.log.look(missed)):
                await storage.take(batch)
            position = await self._decide(lambda intake: told.finish(intake, repaid))
        if balances.events:
            position = (await storage.take(balances)).position
        return Outcome(position, tuple(told.errors))

    def _is_endless(self, item: str) -> bool:
        found = (describe_item(self._context.view.state, item) or {}).get("attributes", {})
        stock = found.get("stock", 0)
        return found.get(IN_STOCK) is True and isinstance(stock, int | float) and stock <= 0

    async def _change(self, change: Callable[[Catalogue, Facts], Any]) -> Outcome:
        origins = self._context.view.state.kept(Origins)
        look_up = partial(origins.of, self._storage.patient_database)
        catalogue = Catalogue(look_up, self._context.settings.max_id_bytes, self._is_endless)
        position = await self._storage.decide_items(partial(change, catalogue))
        return Outcome(position, tuple(catalogue.errors))

    async def product(self, product: payloads.Product) -> Outcome:
        return await self._change(lambda c, facts: c.update(facts, product, self._told_at))

    async def deletion(self, product: payloads.Deleted) -> Outcome:
        return await self._change(lambda c, facts: c.delete(facts, product.id))

    async def stock(self, change: payloads.Level | payloads.InventoryItem) -> Outcome:
        return await self._change(lambda c, facts: c.restock(facts, change, self._told_at))

    async def disconnection(self, level: payloads.Level) -> Outcome:
        return await self.stock(msgspec.structs.replace(level, available=msgspec.UNSET))

    async def erasure(self, customer: payloads.Customer) -> Outcome:
        storage, users, position = self._storage, list(map(user_id, ids_of(customer))), 0
        for user in users:
            position = await storage.erase(Erasure(user, self._digest))
        return Outcome(await storage.erase_addresses(users) or position)

    async def redaction(self, asked: payloads.Redaction) -> Outcome:
        """An export may have their orders under an address that they had before."""
        outcome, storage = await self.erasure(asked.customer), self._storage
        if not (asked.orders_to_redact and asked.customer.id):
            return outcome

        def numbers(intake: Intake) -> list[str]:
            return [n for id in asked.orders_to_redact for n in intake.orders.numbers(str(id))]

        database = storage.patient_database
        others = await storage.bulk(lambda: buyers(database, storage.log.look(numbers)))
        claims = [Claim(str(asked.customer.id), user, 0) for user in sorted(others)]
        return Outcome((await storage.take(Batch(claims=claims))).position) if claims else outcome


_ORDERS = "create updated paid cancelled fulfilled partially_fulfilled"
TOPICS: dict[str, tuple[type, Callable[[Delivery, Any], Awaitable[Outcome]]]] = {
    **{f"orders/{step}": (payloads.Order, Delivery.order) for step in _ORDERS.split()},
    "refunds/create": (payloads.Refund, Delivery.refund),
    "products/create": (payloads.Product, Delivery.product),
    "products/update": (payloads.Product, Delivery.product),
    "products/delete": (payloads.Deleted, Delivery.deletion),
    "inventory_levels/connect": (payloads.Level, Delivery.stock),
    "inventory_levels/update": (payloads.Level, Delivery.stock),
    "inventory_levels/disconnect": (payloads.Level, Delivery.disconnection),
    "inventory_items/create": (payloads.InventoryItem, Delivery.stock),
    "inventory_items/update": (payloads.InventoryItem, Delivery.stock),
    "customers/delete": (payloads.Customer, Delivery.erasure),
    "customers/redact": (payloads.Redaction, Delivery.redaction),
}

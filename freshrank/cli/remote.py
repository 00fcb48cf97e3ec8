"""The commands that talk to a running service."""

import json
import sys
from typing import Annotated, Any

import typer

from freshrank.cli.client import DEFAULT_URL, Client, Key, Tenant, Url
from freshrank.logs import printable
from freshrank.models.errors import FreshrankError
from freshrank.store.records.jobs import PENDING
from freshrank.terminal import progress_bar, say

Json = Annotated[bool, typer.Option("--json", help="Print the service's answer as JSON.")]


def status(
    url: Url = DEFAULT_URL, key: Key = None, tenant: Tenant = None, as_json: Json = False
) -> None:
    """Show counts, lag, the live model and its hit rate."""
    answer = Client(url, key, tenant).call("GET", "/v1/admin/status")
    if as_json:
        print(json.dumps(answer, indent=2))
        return
    quality = answer["quality"]
    lines = [(name, f"{answer[name]:,}") for name in ("events", "users", "items")]
    lines.append(("lag", "unknown" if answer["lag"] is None else f"{answer['lag']:,} events"))
    lines.append(("model", answer["model"] or "none yet"))
    if quality["sampled"]:
        rates = (
            f"{quality['hit_rate']:.1%}, against {quality['trending_hit_rate']:.1%} for trending"
        )
        lines.append(("hit rate", f"{rates} ({quality['sampled']:,} recent events, top ten)"))
    if budget := answer.get("memory_budget"):
        held, whole, limit = (budget[f"{n}_bytes"] / 1e6 for n in ("resident", "tables", "limit"))
        lines.append(("memory", f"{held:,.1f} of {whole:,.1f} MB, within {limit:,.1f} MB"))
    lines += [("job", f"{j['id']} {j['state']}, {j['progress']:.0%}") for j in answer["jobs"]]
    lines.append(("processes", ", ".join(f"{p['role']} {p['pid']}" for p in answer["processes"])))
    lines += [("warning", warning) for warning in answer["warnings"]]
    for name, value in lines:
        print(printable(f"{name:<10} {value}"))


def retrain(
    url: Url = DEFAULT_URL,
    key: Key = None,
    tenant: Tenant = None,
    tune: Annotated[bool, typer.Option("--tune", help="Search for better settings too.")] = False,
    wait: Annotated[bool, typer.Option(help="Wait until the model is live.")] = True,
) -> None:
    """Train a new model now. The service also does this by itself."""
    client = Client(url, key, tenant)
    job = client.call("POST", "/v1/admin/retrain", json={"tune": True} if tune else {})
    if not wait:
        print(f"Job {job['id']} is {job['state']}.")
        return
    with progress_bar("Training") as advance:
        while job["state"] in PENDING:
            advance(job["progress"], job["stage"] or job["state"])
            job = client.poll(f"/v1/admin/jobs/{job['id']}")
    if job["state"] != "succeeded":
        raise FreshrankError(
            f"the job ended as {job['state']}; the live model stays: {job['error']}"
        )
    print(f"Model {job['model']} is live.")


def _recommend_to_all(client: Client, query: dict[str, Any]) -> None:
    stream = client.stream("GET", "/v1/admin/recommendations", timeout_s=300, params=query)
    with stream as response, progress_bar("Listing") as advance:
        users, done = int(response.headers.get("freshrank-users", 0)), 0
        for piece in response.iter_bytes():
            sys.stdout.buffer.write(piece)
            done += piece.count(b"\n")
            advance(done / max(users, done, 1))
    sys.stdout.buffer.flush()
    say(f"Listed for {done:,} users.")


def recommend(
    user: Annotated[str | None, typer.Argument(metavar="[USER]", help="A user's id.")] = None,
    k: Annotated[
        int | None,
        typer.Option("-k", "--k", metavar="N", help="How many items: 10, or the scenario's."),
    ] = None,
    recent: Annotated[
        list[str] | None, typer.Option(metavar="ITEM", help="An item just looked at; repeatable.")
    ] = None,
    category: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this category; repeatable.")
    ] = None,
    scenario: Annotated[
        str | None, typer.Option(metavar="NAME", help="Take the rules from this scenario.")
    ] = None,
    everyone: Annotated[
        bool, typer.Option("--all", help="Print every user's list as NDJSON, for a mailing.")
    ] = False,
    url: Url = DEFAULT_URL,
    key: Key = None,
    tenant: Tenant = None,
    as_json: Json = False,
) -> None:
    """Show a user's or a visitor's best items, and why."""
    fields = {"user": user, "k": k, "recent": recent, "category": category, "scenario": scenario}
    query = {name: value for name, value in fields.items() if value not in (None, [])}
    if everyone:
        if user is not None or recent:
            raise FreshrankError("--all lists for every user, so it takes no USER and no --recent")
        _recommend_to_all(Client(url, key, tenant), query)
        return
    answer = Client(url, key, tenant).call("POST", "/v1/recommend", json=query | {"explain": True})
    if as_json:
        print(json.dumps(answer, indent=2, ensure_ascii=False))
        return
    say(f"Source: {answer['source']}" + ("" if answer["items"] else "; there are no items to list"))
    width = max((len(entry["item"]) for entry in answer["items"]), default=0)
    for place, entry in enumerate(answer["items"], 1):
        reasons = [reason.get("title", reason["item"]) for reason in entry["because"][:1]]
        words = [f"{place:>3}. {entry['item']:<{width}}", entry.get("title")]
        words += [f"(because of {reason})" for reason in reasons]
        print(printable("  ".join(filter(None, words))))

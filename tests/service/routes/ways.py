"""The three ways in, for tests that send one thing by each."""

import csv
import io
import json


def track(event, user=None, visitor=None, at=None, message=None, **properties):
    ids = {"userId": user, "anonymousId": visitor, "messageId": message, "timestamp": at}
    return {"type": "track", "event": event, **ids, "properties": properties}


def view(item, user=None, visitor=None, at=None):
    return track("Product Viewed", user, visitor, at, product_id=item)


def identify(user, visitor, at=None):
    return {"type": "identify", "userId": user, "anonymousId": visitor, "timestamp": at}


def tracked(service, *messages, **envelope):
    answer = service.call("POST", "/segment/v1/batch", {"batch": messages} | envelope, wait=True)
    assert not answer["errors"]
    return answer


def table(rows):
    writer = csv.DictWriter(text := io.StringIO(), list({n: 0 for row in rows for n in row}))
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def imported(service, body):
    response = service.http.post("/v1/admin/import", content=body)
    assert response.status_code == 200, response.text
    return response.json()


def history(service, user, *fields):
    """Oldest first: each event's item, or these of its fields."""
    response = service.http.get("/v1/users", params={"user": user, "k": 1000})
    events = response.json()["events"][::-1] if response.status_code == 200 else []
    return [tuple(map(event.get, fields)) if fields else event["item"] for event in events]


def erase(service, user):
    service.call("DELETE", "/v1/users", user=user, wait=True)

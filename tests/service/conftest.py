import pytest

from tests.harness import STILL, grouped_events
from tests.local import LocalService


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    """A trained service: groups a, b and c, each with 30 titled items in its own category."""
    with LocalService(tmp_path_factory.mktemp("shop") / "data", *STILL) as service:
        service.send(grouped_events(users=40, items=30, each=10, groups="abc"))
        service.put(
            [
                {"item": f"{group}{n}", "title": f"Title {group}{n}", "categories": [group]}
                for group in "abc"
                for n in range(30)
            ]
        )
        service.retrain()
        yield service
        print(service.log())

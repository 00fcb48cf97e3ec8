"""With no keys, a proxy must not open the service to whoever can reach the proxy."""

import httpx
import pytest

from tests.harness import STILL
from tests.nginx import manuals_location, nginx

DEFAULTS = "location / { proxy_pass http://127.0.0.1:8000; }"


@pytest.mark.parametrize("location", [DEFAULTS, manuals_location()], ids=["defaults", "manual"])
def test_nginx_is_refused_without_keys(shop, tmp_path, location):
    with nginx(tmp_path, shop.url, location) as url:
        for path in ("/v1/admin/export", "/v1/recommend", "/v1/users/a-u1", "/metrics"):
            refused = httpx.get(url + path, trust_env=False)
            assert refused.status_code == 403
            assert "FRESHRANK_API_KEY" in refused.json()["detail"]
        assert httpx.get(f"{url}/readyz", trust_env=False).status_code == 200


@pytest.mark.parametrize("flags", [["--allow-no-keys"], ["--admin-key", "k"]])
def test_a_key_or_the_flag_lets_it_in(local, tmp_path, flags):
    with nginx(tmp_path, local(*flags, *STILL).url, DEFAULTS) as url:
        headers = {"Authorization": "Bearer k"}
        assert httpx.get(f"{url}/v1/admin/export", headers=headers, trust_env=False).is_success


@pytest.mark.parametrize("name", ["X-Forwarded-For", "Forwarded", "Via", "X-Real-IP"])
def test_so_is_any_proxy_that_names_itself(shop, name):
    assert shop.http.get("/v1/recommend", headers={name: "x"}).status_code == 403

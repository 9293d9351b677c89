"""A backend's test against the simulator. The backend is on port 8082, and takes a signed verdict."""

import httpx
import pytest

store = httpx.Client(base_url="http://127.0.0.1:8081/control")


@pytest.fixture(autouse=True)
def new_store() -> None:
    store.post("/reset").raise_for_status()


def status_for(keys: dict[str, object]) -> int:
    """Does what the app does: has its keys checked, and takes the signed verdict to the backend."""
    checked = httpx.post("http://127.0.0.1:8080/v1/check", json=keys | {"token": True})
    credential = {"Authorization": f"Bearer {checked.raise_for_status().json()['token']}"}
    return httpx.post("http://127.0.0.1:8082", content="Hello", headers=credential).status_code


def test_a_subscriber_gets_in_until_they_are_refunded() -> None:
    assert status_for(store.post("/accounts/ann/subscription/buy?period=1y").json()) == 200
    assert status_for(store.post("/accounts/ann/subscription/refund").json()) == 403


def test_a_failed_payment_has_its_grace() -> None:
    store.post("/accounts/ann/subscription/buy")
    assert status_for(store.post("/accounts/ann/subscription/fail-payment").json()) == 200
    assert status_for(store.post("/accounts/ann/subscription/run-out-of-grace").json()) == 403


def test_a_subscriber_stays_in_through_an_outage() -> None:
    keys = store.post("/accounts/ann/subscription/buy").json()
    assert status_for(keys) == 200
    store.put("/faults", json=[{"api": "recurrences", "status": 503}])
    assert status_for(keys | {"refresh": True}) == 200

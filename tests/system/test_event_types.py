"""Every event that the service raises fits the OpenAPI document, and its own member of the union alone."""

import json
import threading
import uuid
from http.server import BaseHTTPRequestHandler, HTTPServer

from jsonschema import Draft202012Validator

from harness.processes import wait_for
from harness.service import Replica

GEMS = "9NSIMGEM0001"


def start_receiver(site, received):
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            received.append(json.loads(self.rfile.read(int(self.headers["content-length"]))))
            self.send_response(204)
            self.end_headers()

    server = site.enter_context(HTTPServer(("127.0.0.1", 0), Handler))
    threading.Thread(target=server.serve_forever).start()
    site.callback(server.shutdown)
    return f"http://127.0.0.1:{server.server_port}"


def strictly(schema):
    """A field that the document lacks must fail too."""
    if isinstance(schema, list):
        return [strictly(part) for part in schema]
    if not isinstance(schema, dict):
        return schema
    strict = {name: strictly(part) for name, part in schema.items()}
    if "data" in strict.get("properties", {}):
        strict["properties"]["data"]["unevaluatedProperties"] = False
        strict["unevaluatedProperties"] = False
    return strict


def test_each_type_of_event_is_raised_and_fits_the_document(site, simulator):
    received = []
    webhook = {"webhooks__all__url": start_receiver(site, received), "webhooks__all__secrets": "whsec_" + "A" * 32}
    settings = {"refunds__enabled": True, "refunds__poll": "1s", "cache__stale_for": "0s"}
    replica = Replica(site, simulator, policy__renewal_leeway="0s", **settings, **webhook)
    document = strictly(replica.call("GET /openapi.json").body)
    union = document["components"]["schemas"]["Event"]["discriminator"]["mapping"]

    subscription = {"id": "mdr:1"}
    keys = simulator.control("PUT accounts/payer", {"subscriptions": [subscription]})
    order = simulator.control("POST accounts/payer/orders", {"quantity": 5})["order_id"]
    replica.call("PUT /v1/customers/payer/keys", keys).check()
    spending = {"product_id": GEMS, "quantity": 5, "tracking_id": str(uuid.uuid4())}
    replica.call("POST /v1/customers/payer/consume", spending).check()
    for data in [{"orderId": order, "productId": GEMS}, {"recurrenceData": {"recurrenceId": "mdr:1"}}]:
        simulator.control("POST refunds", {"data": data | {"eventState": "Revoked"}})
    wait_for("both refunds are read", lambda: simulator.control("GET stats")["queued_refunds"] == 0)
    for body in [{"reason": "web"}, {"reason": "web", "until": "2020-01-01T00:00:00Z"}]:
        replica.call("PUT /v1/customers/web/grants/pro/stripe", body).check()
    replica.call("DELETE /v1/customers/web/grants/pro/stripe").check()
    replica.call("POST /v1/customers/account/merge", {"from": "payer", "reason": "signed in"}).check()
    wait_for("they are delivered", lambda: len(received) >= len(replica.feed()))
    replica.call("DELETE /v1/customers/web").check()
    replica.run("doctor", "--test-webhooks")

    # Both this player's keys and their subscription end within seconds.
    simulator.control(
        "PUT accounts/gone", {"subscriptions": [{"expirationTime": "@+6s", "expirationTimeWithGrace": "@+6s"}]}
    )
    old_keys = simulator.control("POST accounts/gone/keys", {"age_seconds": 30 * 86400 - 4})
    simulator.control("PUT faults", [{"api": "renew", "status": 503}])
    replica.call("PUT /v1/customers/gone/keys", old_keys).check()
    wait_for("every type is delivered", lambda: {event["type"] for event in received} == set(union))

    assert set(document["webhooks"]) == set(union)
    for event in received + replica.feed():
        Draft202012Validator(document | {"$ref": "#/components/schemas/Event"}).validate(event)
        Draft202012Validator(document | {"$ref": union[event["type"]]}).validate(event)

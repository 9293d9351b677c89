"""The manual's settings for each sign-in provider, with tokens of that provider's shape and a key set on loopback."""

import json
import re
import sys
import time

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import rsa

from harness.processes import ROOT, free_port, wait_for_port
from harness.service import Replica

KEY = rsa.generate_private_key(65537, 2048)
# A token's claims, and what differs in one of another game.
SHAPES = {
    "Firebase": (
        {"iss": "https://securetoken.google.com/PROJECT", "aud": "PROJECT", "sub": "player"},
        {"aud": "other"},
    ),
    "Unity Authentication": (
        {
            "iss": "https://player-auth.services.api.unity.com",
            "aud": ["idd:1", "envName:production", "upid:PROJECT"],
            "sub": "player",
        },
        {"aud": ["idd:1", "envName:production", "upid:other"]},
    ),
    "Amazon Cognito": (
        {"iss": "https://cognito-idp.REGION.amazonaws.com/POOL", "client_id": "CLIENT", "sub": "player"},
        {"client_id": "other"},
    ),
    "Microsoft Entra ID": (
        {"iss": "https://login.microsoftonline.com/TENANT/v2.0", "aud": "CLIENT", "oid": "player", "sub": "per-app"},
        {"aud": "other"},
    ),
    "Supabase": (
        {"iss": "https://REF.supabase.co/auth/v1", "aud": "authenticated", "sub": "player", "is_anonymous": True},
        {"aud": "anon"},
    ),
    "Auth0": (
        {"iss": "https://DOMAIN/", "aud": ["API", "https://DOMAIN/userinfo"], "sub": "player"},
        {"aud": ["other", "https://DOMAIN/userinfo"]},
    ),
}


def start(site, simulator, provider, key_set):
    (site.folder / "keys").mkdir()
    (site.folder / "keys/jwks.json").write_text(json.dumps(key_set))
    port = free_port()
    site.start("sign-in", [sys.executable, "-m", "http.server", "--bind=127.0.0.1", "--directory=keys", str(port)])
    wait_for_port(port)
    section = (ROOT / "docs/sign-in.md").read_text().split(f"### {provider}\n")[1]
    settings = section.split("```toml\n")[1].split("```")[0]
    simulator.settings += re.sub("jwks_url = .*", f'jwks_url = "http://127.0.0.1:{port}/jwks.json"', settings)
    return Replica(site, simulator)


@pytest.mark.parametrize("provider", SHAPES)
def test_the_manuals_settings_let_this_games_players_in_and_no_others(site, simulator, provider):
    public = jwt.algorithms.RSAAlgorithm.to_jwk(KEY.public_key(), as_dict=True)
    replica = start(site, simulator, provider, {"keys": [public | {"kid": "one"}]})

    def link(claims):
        token = jwt.encode(claims | {"exp": int(time.time()) + 600}, KEY, "RS256", {"kid": "one"})
        return replica.call("PUT /v1/customers/me/keys", simulator.control("POST accounts/active/keys"), token)

    ours, differences = SHAPES[provider]
    assert "is not auth.players.audience" in link(ours | differences).text
    assert link(ours).status == 200
    assert replica.call("GET /v1/customers/player/entitlements/pro").body["entitled"]
    assert "ok   sign-in" in replica.run("doctor").stdout


@pytest.mark.parametrize(
    ("key_set", "cause"),
    [({"keys": []}, "none of its 0 keys"), ({"one": "-----BEGIN CERTIFICATE-----"}, "a map of certificates")],
)
def test_the_doctor_fails_on_a_key_set_that_lets_nobody_in(site, simulator, key_set, cause):
    doctor = start(site, simulator, "Firebase", key_set).run("doctor")
    assert doctor.returncode == 1 and cause in doctor.stdout

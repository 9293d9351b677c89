-- For SQLite and PostgreSQL alike, hence only BIGINT and TEXT. Times are milliseconds since 1970.

CREATE TABLE customers (
    id      TEXT NOT NULL PRIMARY KEY,
    used_at BIGINT NOT NULL,
    -- When the jobs next look at this customer. A job that takes one moves it ahead, as its lease.
    due_at  BIGINT,
    -- JSON: each key's dates and records, the grants, and what was last announced.
    state   TEXT NOT NULL
);
CREATE INDEX customers_by_due ON customers (due_at) WHERE due_at IS NOT NULL;

-- Store ID keys under their customer's id, and signing keys under the owner ''.
CREATE TABLE secrets (
    owner       TEXT NOT NULL,
    name        TEXT NOT NULL,
    sealed_with TEXT NOT NULL,
    sealed      TEXT NOT NULL,
    PRIMARY KEY (owner, name)
);
CREATE INDEX secrets_by_seal ON secrets (sealed_with);

-- Every purchase that a customer's keys show. A claim is a slot, so the unique index decides races.
CREATE TABLE purchases (
    customer_id TEXT NOT NULL REFERENCES customers (id) ON DELETE CASCADE,
    purchase_id TEXT NOT NULL,
    slot        BIGINT,
    -- 1 once an admin has freed the claim: it lasts until someone else wants it.
    freed       BIGINT NOT NULL DEFAULT 0,
    PRIMARY KEY (customer_id, purchase_id),
    UNIQUE (purchase_id, slot)
);

CREATE TABLE actions (
    id              TEXT NOT NULL PRIMARY KEY,
    customer_id     TEXT NOT NULL,
    created_at      BIGINT NOT NULL,
    service         TEXT NOT NULL,
    action          TEXT NOT NULL,
    detail          TEXT NOT NULL,
    reason          TEXT,
    outcome         TEXT NOT NULL,
    idempotency_key TEXT UNIQUE,
    -- What a repeat under the same key needs to know.
    memo            TEXT
);
CREATE INDEX actions_by_customer ON actions (customer_id, created_at);
CREATE INDEX actions_by_erasure ON actions (created_at) WHERE action = 'erase';

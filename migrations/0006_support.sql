-- This only adds, and fills nothing in: a job does that for the customers who are already stored.

ALTER TABLE customers ADD COLUMN label TEXT;

-- What a customer can be found by. A term is bytes, so that it sorts alike under every collation.
CREATE TABLE terms (
    customer_id TEXT NOT NULL REFERENCES customers (id) ON DELETE CASCADE,
    kind        TEXT NOT NULL,
    term        BYTEA NOT NULL,
    PRIMARY KEY (customer_id, kind, term)
);
CREATE INDEX terms_by_term ON terms (kind, term, customer_id);

-- Jobs that go through all customers. `progress` is JSON.
CREATE TABLE sweeps (
    name     TEXT NOT NULL PRIMARY KEY,
    due_at   BIGINT NOT NULL,
    progress TEXT NOT NULL
);
INSERT INTO sweeps (name, due_at, progress) VALUES ('terms', 0, '{}'), ('tally', 0, '{}');

CREATE INDEX actions_by_time ON actions (created_at, id);
CREATE INDEX actions_by_service ON actions (service, created_at, id);

-- Sign-ins to the console that were ended before their time.
CREATE TABLE signed_out (
    session_id TEXT NOT NULL PRIMARY KEY,
    expires_at BIGINT NOT NULL
);

-- A digest of each key, grant and label that `entitled import` has stored, so that a second run passes over it.
CREATE TABLE imported (
    customer_id TEXT NOT NULL REFERENCES customers (id) ON DELETE CASCADE,
    digest      TEXT NOT NULL,
    PRIMARY KEY (customer_id, digest)
);

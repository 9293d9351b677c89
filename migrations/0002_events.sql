-- A writer holds the lock on 'events' until it commits, so events become visible in the order of their numbers.
CREATE TABLE counters (
    name  TEXT NOT NULL PRIMARY KEY,
    value BIGINT NOT NULL
);
INSERT INTO counters (name, value) VALUES ('events', 0), ('pruned_events', 0);

CREATE TABLE events (
    number      BIGINT NOT NULL PRIMARY KEY,
    customer_id TEXT,
    created_at  BIGINT NOT NULL,
    body        TEXT NOT NULL
);
CREATE INDEX events_by_customer ON events (customer_id, number);

-- Each has its own copy of the event, since retries may outlast the retention.
CREATE TABLE deliveries (
    webhook     TEXT NOT NULL,
    event_id    TEXT NOT NULL,
    number      BIGINT NOT NULL,
    customer_id TEXT,
    body        TEXT NOT NULL,
    attempts    BIGINT NOT NULL,
    -- NULL once every attempt has failed.
    due_at      BIGINT,
    changed_at  BIGINT NOT NULL,
    last_error  TEXT,
    PRIMARY KEY (webhook, event_id)
);
CREATE INDEX deliveries_by_due ON deliveries (webhook, due_at, number);
CREATE INDEX deliveries_by_customer ON deliveries (customer_id);

-- Ids of the Clawback events that have had their effect.
CREATE TABLE refunds (
    id         TEXT NOT NULL PRIMARY KEY,
    created_at BIGINT NOT NULL
);
CREATE INDEX refunds_by_age ON refunds (created_at);

-- Replicas of the release before go on working beside this: it only adds.

-- One attempt at a consume runs at a time. `attempt` numbers them, so that one which has lost its lease changes nothing.
ALTER TABLE consumes ADD COLUMN attempt BIGINT NOT NULL DEFAULT 0;
ALTER TABLE consumes ADD COLUMN leased_until BIGINT;
-- Repeats in a row that the Store has refused without showing whether the first attempt was applied.
ALTER TABLE consumes ADD COLUMN refusals BIGINT NOT NULL DEFAULT 0;
CREATE INDEX actions_by_consume ON actions (created_at) WHERE action = 'consume';
CREATE INDEX actions_by_unsettled ON actions (created_at) WHERE action = 'consume' AND outcome = 'unknown';

-- The count of refunds orders a consume and a refund without a clock. NULL in the rows of earlier releases.
INSERT INTO counters (name, value) VALUES ('refunds', 0);
ALTER TABLE consumes ADD COLUMN refunds_before BIGINT;
ALTER TABLE refunds ADD COLUMN number BIGINT;

-- Refunds that name nobody yet, and whose message is still in the queue. Those in `refunds` have been told.
CREATE TABLE waiting_refunds (
    id         TEXT NOT NULL PRIMARY KEY,
    order_id   TEXT NOT NULL,
    body       TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    number     BIGINT NOT NULL
);
CREATE INDEX waiting_refunds_by_order ON waiting_refunds (lower(order_id));

-- The tracking ids that may have spent the coins of a customer who has been erased. Nothing here leads back to them.
CREATE TABLE erased_consumes (
    idempotency_key TEXT NOT NULL PRIMARY KEY,
    erased_at       BIGINT NOT NULL
);
CREATE INDEX erased_consumes_by_age ON erased_consumes (erased_at);

-- A line for each thing that gives an entitlement under this version. NULL if only an earlier release has run it.
ALTER TABLE definitions ADD COLUMN grounds TEXT;

-- A job's look deletes the keys that died long ago.
UPDATE customers SET due_at = used_at WHERE due_at IS NULL AND state LIKE '%"snapshot":null%';

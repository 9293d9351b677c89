-- One row holds all of a consume. Its action stays, as the record of who asked for it and why.
ALTER TABLE consumes RENAME TO old_consumes;
DROP INDEX consumes_by_due;

CREATE TABLE consumes (
    -- That of its action. A consume whose customer is erased has its tracking id here, and keeps nothing else.
    id             TEXT NOT NULL PRIMARY KEY,
    customer_id    TEXT NOT NULL,
    begun_at       BIGINT NOT NULL,
    tracking_id    TEXT NOT NULL,
    product_id     TEXT NOT NULL,
    quantity       BIGINT NOT NULL,
    -- opened, sent, unknown, done, refused, abandoned or erased.
    state          TEXT NOT NULL,
    -- JSON: what was seen of the consumable before it was spent.
    source         TEXT,
    -- One attempt runs at a time. They are numbered, so that one which has lost its lease changes nothing.
    attempt        BIGINT NOT NULL DEFAULT 0,
    leased_until   BIGINT,
    -- Repeats in a row that the Store has refused without showing whether the first attempt was applied.
    refusals       BIGINT NOT NULL DEFAULT 0,
    -- When a job may take it up. NULL once it has ended.
    due_at         BIGINT,
    -- The count of refunds when it was sent, which orders it among them without a clock.
    refunds_before BIGINT
);

-- Format 1 kept only the action, with the detail "QUANTITY of PRODUCT" and the key "tracking_id ID".
INSERT INTO old_consumes (action_id, tracking_id, product_id, quantity, due_at)
SELECT id, substr(idempotency_key, 13), substr(ltrim(detail, '0123456789'), 5),
       CAST(replace(detail, ltrim(detail, '0123456789'), '') AS BIGINT), CASE WHEN memo IS NULL THEN created_at END
FROM actions
WHERE action = 'consume' AND idempotency_key IS NOT NULL AND NOT EXISTS (SELECT 1 FROM old_consumes WHERE action_id = id);

-- Refunds and consumes from before refunds were counted are ordered by their dates, below every count.
UPDATE refunds SET number = created_at - 1000000000000000 WHERE number IS NULL;
INSERT INTO consumes
SELECT a.id, a.customer_id, a.created_at, c.tracking_id, c.product_id, c.quantity,
       CASE WHEN a.outcome = 'failed' THEN 'refused'
            -- Its receipt came after it was refused, and a second request has the tracking id.
            WHEN a.idempotency_key IS NULL
             AND EXISTS (SELECT 1 FROM actions WHERE idempotency_key = 'tracking_id ' || c.tracking_id) THEN 'refused'
            WHEN a.outcome = 'done' THEN 'done'
            WHEN a.memo IS NULL THEN 'opened'
            WHEN c.due_at IS NULL THEN 'abandoned'
            ELSE a.outcome END,
       a.memo, c.attempt, c.leased_until, c.refusals, c.due_at,
       coalesce(c.refunds_before, a.created_at - 1000000000000001)
FROM old_consumes c JOIN actions a ON a.id = c.action_id;

CREATE UNIQUE INDEX consumes_by_tracking_id ON consumes (tracking_id) WHERE state <> 'refused';
CREATE INDEX consumes_by_customer ON consumes (customer_id, begun_at);
CREATE INDEX consumes_by_due ON consumes (due_at) WHERE due_at IS NOT NULL;
CREATE INDEX consumes_in_doubt ON consumes (begun_at) WHERE state IN ('unknown', 'abandoned');

INSERT INTO consumes (id, customer_id, begun_at, tracking_id, product_id, quantity, state)
SELECT substr(idempotency_key, 13), '', erased_at, substr(idempotency_key, 13), '', 0, 'erased'
FROM erased_consumes WHERE true ON CONFLICT DO NOTHING;

DROP TABLE old_consumes;
DROP TABLE erased_consumes;
DROP INDEX actions_by_unsettled;
ALTER TABLE actions DROP COLUMN memo;

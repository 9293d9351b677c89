-- Every row here hangs from a customer or an action, so an erasure by any release removes it.

-- The request behind an action that consumes.
CREATE TABLE consumes (
    action_id   TEXT NOT NULL PRIMARY KEY REFERENCES actions (id) ON DELETE CASCADE,
    tracking_id TEXT NOT NULL,
    product_id  TEXT NOT NULL,
    quantity    BIGINT NOT NULL,
    -- When a job may repeat it. NULL once its outcome is known.
    due_at      BIGINT
);
CREATE INDEX consumes_by_due ON consumes (due_at) WHERE due_at IS NOT NULL;

-- The orders that a consume drew on. A refund names no user, so only these lead back to one.
CREATE TABLE order_lines (
    action_id    TEXT NOT NULL REFERENCES actions (id) ON DELETE CASCADE,
    position     BIGINT NOT NULL,
    order_id     TEXT NOT NULL,
    line_item_id TEXT,
    quantity     BIGINT,
    PRIMARY KEY (action_id, position)
);
CREATE INDEX order_lines_by_order ON order_lines (lower(order_id));

-- Outlives the retention of the event that `body` comes from.
CREATE TABLE customer_refunds (
    customer_id TEXT NOT NULL REFERENCES customers (id) ON DELETE CASCADE,
    refund_id   TEXT NOT NULL,
    created_at  BIGINT NOT NULL,
    body        TEXT NOT NULL,
    PRIMARY KEY (customer_id, refund_id)
);

-- A refund can come before the consume that it concerns is settled, and so before its order lines are known.
ALTER TABLE refunds ADD COLUMN order_id TEXT;
ALTER TABLE refunds ADD COLUMN body TEXT;
CREATE INDEX refunds_by_order ON refunds (lower(order_id));

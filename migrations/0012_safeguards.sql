-- This only adds.

CREATE TABLE webhooks (
    name       TEXT NOT NULL PRIMARY KEY,
    -- 1 from a 410 until the next resend.
    is_stopped BIGINT NOT NULL,
    -- Rises with each resend, by which replicas learn of it.
    resends    BIGINT NOT NULL
);
INSERT INTO webhooks (name, is_stopped, resends)
SELECT DISTINCT webhook, 1, 0 FROM deliveries WHERE due_at IS NULL AND last_error LIKE 'HTTP 410: nothing more%';
DELETE FROM counters WHERE name LIKE 'resent to %';

DROP INDEX deliveries_by_customer;
CREATE INDEX deliveries_by_customer ON deliveries (customer_id, number);

-- The ids of the encryption keys, in the order in which they came into use. Only the latest seals.
CREATE TABLE encryption_keys (
    id     TEXT NOT NULL PRIMARY KEY,
    number BIGINT NOT NULL UNIQUE
);

-- The last version of each named grant, which outlives its customer. `grant_hash` is a hash of the customer's id, the
-- entitlement and the name.
CREATE TABLE grant_versions (
    grant_hash BYTEA NOT NULL PRIMARY KEY,
    version    BIGINT NOT NULL,
    changed_at BIGINT NOT NULL
);
CREATE INDEX grant_versions_by_age ON grant_versions (changed_at);

-- A hash of each erased id that the record of actions no longer has, so that no import brings it back.
CREATE TABLE erased_ids (
    id_hash   BYTEA NOT NULL PRIMARY KEY,
    erased_at BIGINT NOT NULL
);
CREATE INDEX erased_ids_by_age ON erased_ids (erased_at);

-- The kinds of key that could not be checked, and those that were of no use: 1 for purchase, plus 2 for collections.
ALTER TABLE failed_links ADD COLUMN unusable_kinds BIGINT NOT NULL DEFAULT 0;
ALTER TABLE failed_links ADD COLUMN unchecked_kinds BIGINT NOT NULL DEFAULT 0;
UPDATE failed_links SET unchecked_kinds = 3
WHERE code IN ('store_unavailable', 'store_reply_invalid', 'database_unavailable')
  AND NOT EXISTS (SELECT 1 FROM customers WHERE id = failed_links.customer_id);
-- Set while the link's keys are kept in `secrets`: when a job next tries it again.
ALTER TABLE failed_links ADD COLUMN retry_at BIGINT;
CREATE INDEX failed_links_by_retry ON failed_links (retry_at) WHERE retry_at IS NOT NULL;

-- The purchase of each kind that a guest was made for, as a hash. The indexes decide a race between two first checks.
ALTER TABLE customers ADD COLUMN first_subscription TEXT;
ALTER TABLE customers ADD COLUMN first_product TEXT;
CREATE UNIQUE INDEX guests_by_first_subscription ON customers (first_subscription) WHERE first_subscription IS NOT NULL;
CREATE UNIQUE INDEX guests_by_first_product ON customers (first_product) WHERE first_product IS NOT NULL;

-- The ids that have been merged into another, and stand for it.
CREATE TABLE former_ids (
    id          TEXT NOT NULL PRIMARY KEY,
    customer_id TEXT NOT NULL REFERENCES customers (id) ON DELETE CASCADE
);
CREATE INDEX former_ids_by_customer ON former_ids (customer_id);

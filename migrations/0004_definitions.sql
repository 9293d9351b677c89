-- Replicas of the release before go on working beside this: it only adds.

-- JSON: a copy of what `state` says of Store accounts, where the release before does not drop it when it writes.
ALTER TABLE customers ADD COLUMN links TEXT;

-- Set while a claim that a read or a job took yields to a link. NULL is firm.
ALTER TABLE purchases ADD COLUMN provisional_until BIGINT;

-- Every version of the entitlements that a replica has run lately.
CREATE TABLE definitions (
    fingerprint TEXT NOT NULL PRIMARY KEY,
    -- In the order in which they first ran.
    number      BIGINT NOT NULL UNIQUE,
    -- The collections API and the products that it is asked for, separated by spaces.
    products    TEXT NOT NULL,
    -- Rises while some replica runs this version. A count, since replicas' clocks may differ.
    heartbeats  BIGINT NOT NULL,
    seen_at     BIGINT NOT NULL
);

-- One row: the version that announces verdicts.
CREATE TABLE announcer (
    fingerprint    TEXT NOT NULL PRIMARY KEY,
    -- The customers after this id have not been looked at under that version. NULL once all have.
    catch_up_after TEXT
);
INSERT INTO announcer (fingerprint) VALUES ('');

-- Payers whose purchases have vanished from an API that has listed nothing since. `payer` is a short hash.
CREATE TABLE vanished (
    api         TEXT NOT NULL,
    payer       BIGINT NOT NULL,
    vanished_at BIGINT NOT NULL,
    PRIMARY KEY (api, payer)
);

-- Finds the customers who may have a grant.
CREATE INDEX actions_by_grant ON actions (customer_id) WHERE action = 'grant';

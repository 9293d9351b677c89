-- Begins format 4. No customer's row is rewritten: each is converted when it is read.

-- An earlier release would misread a row of this format, so none of its statements about customers may fit any more.
ALTER TABLE customers RENAME COLUMN document TO stored_state;
ALTER TABLE customers RENAME COLUMN look_at TO next_look_at;

-- Every catalogue that has been in force, as JSON. Number 0 has what the release before kept of its entitlements.
CREATE TABLE catalogues (
    number   BIGINT NOT NULL PRIMARY KEY,
    document TEXT NOT NULL
);
INSERT INTO catalogues
SELECT 0, grounds FROM definitions JOIN announcer USING (fingerprint) WHERE grounds IS NOT NULL;

-- One row. Each commit locks its key, so neither number changes under a write that was planned by the old one.
CREATE TABLE in_force (
    -- A replica that finds a later storage format than its own stops using the database.
    format         BIGINT NOT NULL,
    catalogue      BIGINT NOT NULL,
    -- The customers after this id have not been looked at under that catalogue. NULL once all have.
    catch_up_after TEXT,
    PRIMARY KEY (format, catalogue)
);
INSERT INTO in_force (format, catalogue) VALUES (4, 0);

INSERT INTO counters (name, value) SELECT 'heartbeat_at', coalesce(max(seen_at), 0) FROM definitions;
DROP TABLE announcer;
DROP TABLE definitions;

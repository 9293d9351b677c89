-- Transactions so far on the customers of each bucket: the first 12 bits of the SHA-256 of the id. From this a replica
-- learns whom it must load again, without asking about each customer that it remembers.
CREATE TABLE writes (
    bucket BIGINT NOT NULL PRIMARY KEY,
    total  BIGINT NOT NULL
);

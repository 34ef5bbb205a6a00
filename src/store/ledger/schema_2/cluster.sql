-- Only nodes that share a ledger use these tables.

-- What each write changed of the things that nodes keep in memory. The ids have no gaps.
CREATE TABLE notices (
    id BIGINT PRIMARY KEY,
    -- Random, to tell this row from another that takes its id after a restore or a failover.
    mark BIGINT NOT NULL,
    time BIGINT NOT NULL,
    data BYTEA NOT NULL
);

CREATE TABLE nodes (
    id TEXT NOT NULL PRIMARY KEY,
    reported BIGINT NOT NULL,
    -- The last notice that the node has confirmed.
    seen BIGINT NOT NULL,
    data BYTEA NOT NULL
);

-- Batches of lines of the decision log, with the times of their first and last decisions.
CREATE TABLE decisions (
    id TEXT NOT NULL PRIMARY KEY,
    earliest BIGINT NOT NULL,
    latest BIGINT NOT NULL,
    size BIGINT NOT NULL,
    lines TEXT NOT NULL
);
CREATE INDEX decisions_by_time ON decisions (latest, earliest, size);

-- The history, where there is no Redis for it.
CREATE TABLE profiles (
    key BYTEA NOT NULL PRIMARY KEY,
    -- Random, and new with each change.
    version BIGINT NOT NULL,
    day BIGINT NOT NULL,
    data BYTEA NOT NULL
);


CREATE TABLE events (
    id BIGINT PRIMARY KEY,
    time BIGINT NOT NULL,
    app TEXT NOT NULL,
    subject TEXT NOT NULL,
    rule TEXT NOT NULL,
    -- From 0, which is low.
    severity BIGINT NOT NULL,
    status TEXT NOT NULL,
    flag TEXT NOT NULL,
    decision TEXT NOT NULL,
    data BYTEA NOT NULL
);
CREATE INDEX events_by_time ON events (time);
CREATE INDEX events_by_flag ON events (flag, time);
CREATE INDEX events_by_status ON events (status, time);
CREATE INDEX events_by_severity ON events (severity, time);
CREATE INDEX events_by_urgency ON events (status, severity, time);
CREATE INDEX events_by_rule ON events (rule, time);
CREATE INDEX events_by_user ON events (subject, time);
CREATE INDEX events_by_decision ON events (decision);

-- How many events of each sort began in the `span` milliseconds from `time`.
CREATE TABLE event_counts (
    span BIGINT NOT NULL,
    time BIGINT NOT NULL,
    app TEXT NOT NULL,
    rule TEXT NOT NULL,
    severity BIGINT NOT NULL,
    status TEXT NOT NULL,
    flag TEXT NOT NULL,
    amount BIGINT NOT NULL,
    PRIMARY KEY (span, time, app, rule, severity, status, flag)
);

-- The latest word of an analyst on a decision.
CREATE TABLE verdicts (
    id BIGINT PRIMARY KEY,
    time BIGINT NOT NULL,
    app TEXT NOT NULL,
    subject TEXT NOT NULL,
    decision TEXT NOT NULL UNIQUE,
    data BYTEA NOT NULL
);
CREATE INDEX verdicts_by_time ON verdicts (time);
CREATE INDEX verdicts_by_user ON verdicts (subject, time);

-- What became of guarded requests. The row with an empty rule counts each request once.
CREATE TABLE tallies (
    span BIGINT NOT NULL,
    time BIGINT NOT NULL,
    app TEXT NOT NULL,
    action TEXT NOT NULL,
    rule TEXT NOT NULL,
    fate TEXT NOT NULL,
    amount BIGINT NOT NULL,
    PRIMARY KEY (span, time, app, action, rule, fate)
);

CREATE TABLE audit (
    id BIGINT PRIMARY KEY,
    time BIGINT NOT NULL,
    app TEXT NOT NULL,
    subject TEXT NOT NULL,
    kind TEXT NOT NULL,
    -- Of the record as it was written. It stays when the record is erased.
    digest BYTEA NOT NULL,
    -- Of the previous row's hash, this id and this digest.
    hash BYTEA NOT NULL,
    data BYTEA NOT NULL
);
CREATE INDEX audit_by_time ON audit (time);
CREATE INDEX audit_by_kind ON audit (kind, time);
CREATE INDEX audit_by_user ON audit (subject, time);

-- `head` is the newest link of the chain, and `start` the newest that was pruned.
CREATE TABLE audit_ends (name TEXT NOT NULL PRIMARY KEY, data BYTEA NOT NULL);
CREATE TABLE audit_checkpoints (id BIGINT PRIMARY KEY, time BIGINT NOT NULL, hash BYTEA NOT NULL, signature TEXT NOT NULL);

CREATE TABLE admin_tokens (name TEXT NOT NULL PRIMARY KEY, hash TEXT NOT NULL UNIQUE, data BYTEA NOT NULL);
CREATE TABLE console_sessions (
    hash TEXT NOT NULL PRIMARY KEY,
    actor TEXT NOT NULL,
    expires BIGINT NOT NULL,
    data BYTEA NOT NULL
);

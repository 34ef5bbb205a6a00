
CREATE TABLE checks (
    id TEXT NOT NULL PRIMARY KEY,
    app TEXT NOT NULL,
    subject TEXT NOT NULL,
    provider TEXT NOT NULL,
    hold TEXT NOT NULL,
    -- The vendor's id for it, once the vendor has answered.
    session TEXT,
    -- When to ask the vendor next. A node that takes the poll moves it on, which is its lease.
    due BIGINT,
    created BIGINT NOT NULL,
    expires BIGINT NOT NULL,
    data BYTEA NOT NULL
);
CREATE INDEX checks_by_hold ON checks (hold);
CREATE INDEX checks_by_session ON checks (session) WHERE session IS NOT NULL;
CREATE INDEX checks_by_due ON checks (due) WHERE due IS NOT NULL;
CREATE INDEX checks_by_expiry ON checks (expires);

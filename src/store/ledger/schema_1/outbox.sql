
CREATE TABLE outbox (
    id BIGINT PRIMARY KEY,
    app TEXT NOT NULL,
    destination TEXT NOT NULL,
    -- The user whom it is about, so that erasing them erases it.
    subject TEXT,
    created BIGINT NOT NULL,
    tries BIGINT NOT NULL,
    -- When it may next be tried. While a node is sending it, the end of that node's lease.
    due BIGINT NOT NULL,
    data BYTEA NOT NULL
);
CREATE INDEX outbox_by_due ON outbox (due, app, destination);
CREATE INDEX outbox_by_queue ON outbox (app, destination, due);

-- Times are milliseconds since the Unix epoch. A `data` column is sealed JSON.

CREATE TABLE secrets (name TEXT NOT NULL PRIMARY KEY, value BYTEA NOT NULL);
CREATE TABLE counters (name TEXT NOT NULL PRIMARY KEY, value BIGINT NOT NULL);
CREATE TABLE signing_keys (id TEXT NOT NULL PRIMARY KEY, data BYTEA NOT NULL);

CREATE TABLE users (
    app TEXT NOT NULL,
    subject TEXT NOT NULL,
    -- A keyed hash of the address, for finding the user by it.
    email_tag TEXT,
    is_enrolled BIGINT NOT NULL,
    data BYTEA NOT NULL,
    PRIMARY KEY (app, subject)
);
CREATE INDEX users_by_email ON users (email_tag) WHERE email_tag IS NOT NULL;

CREATE TABLE standings (
    -- The app's name, a slash, and the user's.
    id TEXT NOT NULL PRIMARY KEY,
    marked_until BIGINT NOT NULL,
    expires BIGINT NOT NULL,
    data BYTEA NOT NULL
);
CREATE INDEX standings_by_expiry ON standings (expires);

CREATE TABLE sessions (
    -- A hash of the app's session cookie.
    cookie BYTEA NOT NULL PRIMARY KEY,
    app TEXT NOT NULL,
    subject TEXT NOT NULL,
    session BIGINT NOT NULL,
    state TEXT NOT NULL,
    -- Sign-ins under this cookie that have not been seen to fail.
    claims BIGINT NOT NULL,
    expires BIGINT NOT NULL
);
CREATE INDEX sessions_by_user ON sessions (app, subject, expires);
CREATE INDEX sessions_by_expiry ON sessions (expires);

CREATE TABLE holds (
    id TEXT NOT NULL PRIMARY KEY,
    app TEXT NOT NULL,
    subject TEXT NOT NULL,
    decision TEXT NOT NULL,
    state TEXT NOT NULL,
    is_open BIGINT NOT NULL,
    -- Whose allowance of open holds it counts against.
    quota TEXT NOT NULL,
    -- A keyed hash of the request, for finding its hold when it is sent again.
    fingerprint BYTEA NOT NULL,
    -- The gateway releases it by itself once it is verified.
    self_release BIGINT NOT NULL,
    size BIGINT NOT NULL,
    created BIGINT NOT NULL,
    expires BIGINT NOT NULL,
    data BYTEA NOT NULL
);
CREATE INDEX holds_by_time ON holds (created);
CREATE INDEX holds_by_state ON holds (state, created);
CREATE INDEX holds_by_user ON holds (app, subject, created);
CREATE INDEX holds_by_decision ON holds (decision);
CREATE INDEX open_holds_by_quota ON holds (quota) WHERE is_open = 1;
CREATE INDEX open_holds_by_expiry ON holds (expires) WHERE is_open = 1;

-- The sealed message of a hold. The row goes when the hold ends.
-- An answer that is kept for a hold's owner has an expiry of its own.
CREATE TABLE held (id TEXT NOT NULL PRIMARY KEY, size BIGINT NOT NULL, expires BIGINT, message BYTEA NOT NULL);
CREATE INDEX held_by_expiry ON held (expires) WHERE expires IS NOT NULL;

CREATE TABLE attempts (
    id BIGINT PRIMARY KEY,
    time BIGINT NOT NULL,
    app TEXT NOT NULL,
    subject TEXT NOT NULL,
    method TEXT NOT NULL,
    hold TEXT NOT NULL,
    data BYTEA NOT NULL
);
CREATE INDEX attempts_by_time ON attempts (time);
CREATE INDEX attempts_by_user ON attempts (subject, time);
CREATE INDEX attempts_by_hold ON attempts (hold);

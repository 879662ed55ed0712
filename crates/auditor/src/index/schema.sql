CREATE TABLE meta (name TEXT PRIMARY KEY, value NOT NULL) WITHOUT ROWID;

-- The latest blocks, and every older one that has rows.
CREATE TABLE blocks (
    number INTEGER PRIMARY KEY,
    hash BLOB NOT NULL,
    time INTEGER,
    -- How long its oldest read took to land.
    lag INTEGER,
    -- Records land late and out of order. These two never fall from one block to the next, and so
    -- turn a time into a range of blocks: no row up to here is later than `high`, and no row from
    -- here on is earlier than `low`.
    high INTEGER,
    low INTEGER
);
CREATE INDEX blocks_high ON blocks (high) WHERE high IS NOT NULL;
CREATE INDEX blocks_low ON blocks (low) WHERE low IS NOT NULL;

-- Blocks that every node had pruned. `until` is the time of the block after them.
CREATE TABLE gaps (first INTEGER PRIMARY KEY, last INTEGER NOT NULL, until INTEGER NOT NULL);

-- Each value of a field that filters compare. `uses` tells a query which index is the narrowest.
CREATE TABLE names (
    id INTEGER PRIMARY KEY,
    field TEXT NOT NULL,
    text TEXT NOT NULL,
    uses INTEGER NOT NULL DEFAULT 0,
    UNIQUE (field, text)
);

CREATE TABLE rows (
    -- The block's number times 2^32, plus the event's index. Every index below ends in it.
    id INTEGER PRIMARY KEY,
    -- Names, or 0 for none.
    session INTEGER NOT NULL,
    master INTEGER NOT NULL,
    agent INTEGER NOT NULL,
    service INTEGER NOT NULL,
    action INTEGER NOT NULL,
    kind INTEGER NOT NULL,
    is_record INTEGER NOT NULL,
    -- Unsigned: a time past 2^63, which only a lying worker writes, is stored as a negative one.
    time INTEGER NOT NULL,
    count INTEGER NOT NULL,
    attempted_rate INTEGER,
    audit_id TEXT,
    details TEXT NOT NULL
);
CREATE INDEX rows_session ON rows (session);
CREATE INDEX rows_master ON rows (master);
CREATE INDEX rows_agent ON rows (agent);
CREATE INDEX rows_service ON rows (service);
CREATE INDEX rows_action ON rows (action);
CREATE INDEX rows_kind ON rows (kind);
CREATE INDEX rows_session_action ON rows (session, action);

-- Rows summed by minute, for the dashboard and the alerts.
CREATE TABLE minutes (
    minute INTEGER NOT NULL,
    session INTEGER NOT NULL,
    master INTEGER NOT NULL,
    action INTEGER NOT NULL,
    kind INTEGER NOT NULL,
    count INTEGER NOT NULL,
    paymaster_fee REAL NOT NULL,
    PRIMARY KEY (minute, session, master, action, kind)
) WITHOUT ROWID;

CREATE VIEW activity AS
SELECT minute, s.text AS session, m.text AS master, a.text AS action, k.text AS kind, count, paymaster_fee
FROM minutes
CROSS JOIN names a ON a.id = minutes.action
CROSS JOIN names k ON k.id = minutes.kind
LEFT JOIN names s ON s.id = minutes.session
LEFT JOIN names m ON m.id = minutes.master;

-- One row for each episode of an alert. `next_try` is set while the webhook has yet to take it.
CREATE TABLE alerts (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    kind TEXT NOT NULL,
    subject TEXT NOT NULL,
    message TEXT NOT NULL,
    opened_at INTEGER NOT NULL,
    closed_at INTEGER,
    tries INTEGER NOT NULL DEFAULT 0,
    next_try INTEGER
);
CREATE UNIQUE INDEX alerts_open ON alerts (kind, subject) WHERE closed_at IS NULL;
CREATE INDEX alerts_due ON alerts (next_try) WHERE next_try IS NOT NULL;

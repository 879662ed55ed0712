-- What format 3 adds: the mirror of workers' Merkle logs. Leaves come too fast for a row each, so
-- every large table here only grows at its end.

CREATE TABLE logs (id INTEGER PRIMARY KEY, worker BLOB NOT NULL, epoch INTEGER NOT NULL, UNIQUE (worker, epoch));

-- The checkpoints whose leaves are not all here yet. `covered` is SCALE.
CREATE TABLE pending (
    log INTEGER NOT NULL,
    block INTEGER NOT NULL,
    size INTEGER NOT NULL,
    covered BLOB NOT NULL,
    PRIMARY KEY (log, size)
) WITHOUT ROWID;

-- Up to 64 tiles of one checkpoint's leaves, or the note that some were passed over.
CREATE TABLE pieces (
    id INTEGER PRIMARY KEY,
    log INTEGER NOT NULL,
    first INTEGER NOT NULL,
    block INTEGER NOT NULL,
    -- The id that its first leaf has among `rows`, and the dates of its rows. Null if it has none.
    row INTEGER,
    low INTEGER,
    high INTEGER,
    -- Where the log stood after it, in SCALE.
    state BLOB NOT NULL,
    -- What it added to `minutes` and `tallies`, as JSON.
    sums TEXT NOT NULL
);
CREATE INDEX pieces_place ON pieces (log, first);
CREATE INDEX pieces_row ON pieces (row, low, high) WHERE row IS NOT NULL;

-- A piece's part of one tile. `id` is the piece's times 64, plus the part's place in it.
CREATE TABLE tiles (
    id INTEGER PRIMARY KEY,
    -- For each leaf, the id of its holder in four bytes.
    holders BLOB NOT NULL,
    entries BLOB NOT NULL
);

-- The master, agent and services of a session, as they were when some of its leaves came.
CREATE TABLE holders (id INTEGER PRIMARY KEY, master BLOB NOT NULL, agent BLOB NOT NULL, places TEXT NOT NULL);

-- For the hash of each value that filters compare, a bit for each of a piece's tiles that has it.
CREATE TABLE postings (
    piece INTEGER NOT NULL,
    name INTEGER NOT NULL,
    tiles INTEGER NOT NULL,
    PRIMARY KEY (piece, name)
) WITHOUT ROWID;

-- The hashes of subtrees that are a tile or larger, or whose leaves are not here.
CREATE TABLE nodes (
    log INTEGER NOT NULL,
    level INTEGER NOT NULL,
    place INTEGER NOT NULL,
    piece INTEGER NOT NULL,
    hash BLOB NOT NULL,
    PRIMARY KEY (log, level, place)
) WITHOUT ROWID;

-- The end of each session's leaves after some piece, in parts. Later leaves are read again at a start.
CREATE TABLE trails (log INTEGER NOT NULL, piece INTEGER NOT NULL, part BLOB NOT NULL);

-- What the replay found. `outcome` is null until a proof has been taken or given up.
CREATE TABLE faults (
    id INTEGER PRIMARY KEY,
    log INTEGER NOT NULL,
    piece INTEGER NOT NULL,
    found_at INTEGER NOT NULL,
    finding BLOB NOT NULL,
    tries INTEGER NOT NULL DEFAULT 0,
    outcome TEXT
);
CREATE INDEX faults_recent ON faults (found_at);
CREATE INDEX faults_open ON faults (id) WHERE outcome IS NULL;

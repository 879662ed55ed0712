-- What format 3 also adds: sums for the dashboard. They follow from `rows` and `pieces`, and are
-- made again at a start that finds none.

-- One name's sums in one minute, or in one period of a budget's calendar.
CREATE TABLE tallies (
    -- What the name is, times 8, plus the kind of period.
    shelf INTEGER NOT NULL,
    -- The minute at which the period ends, or 0 if it never does.
    ends INTEGER NOT NULL,
    name INTEGER NOT NULL,
    -- SCALE, since a worker can claim more money than SQLite can add up.
    tally BLOB NOT NULL,
    PRIMARY KEY (shelf, ends, name)
) WITHOUT ROWID;

CREATE INDEX IF NOT EXISTS minutes_fees ON minutes (minute, paymaster_fee) WHERE paymaster_fee > 0;
CREATE INDEX IF NOT EXISTS blocks_lag ON blocks (number) WHERE lag IS NOT NULL;

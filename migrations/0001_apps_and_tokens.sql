-- Times are milliseconds since 1970. Flags are 0 or 1.

CREATE TABLE apps (
    folded_id       TEXT PRIMARY KEY, -- app_id in lower case
    app_id          TEXT NOT NULL,
    name            TEXT NOT NULL,
    parent          TEXT,             -- its app_id
    keys            BLOB NOT NULL,    -- a byte that says whether the rest is sealed, then JSON
    active          INTEGER NOT NULL,
    suspended       INTEGER NOT NULL,
    deleted_at      INTEGER,
    stopped_here    INTEGER NOT NULL, -- an operator stopped it, so no import starts it again
    rotated_at      INTEGER,
    old_key_until   INTEGER,
    old_key_used_at INTEGER,
    policy          TEXT NOT NULL,    -- JSON
    created_at      INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

-- Every token of TCX and of the guards.
CREATE TABLE tokens (
    id         INTEGER PRIMARY KEY AUTOINCREMENT,
    hash       BLOB NOT NULL UNIQUE,  -- SHA-256
    family     INTEGER NOT NULL,      -- shared by all that descend from one login
    guard      TEXT NOT NULL,         -- 'tcx', or a guard's name
    owner      TEXT NOT NULL,         -- an app's folded_id, or a subject's id
    kind       TEXT NOT NULL,
    name       TEXT,
    abilities  TEXT NOT NULL,         -- joined by commas
    started_at INTEGER NOT NULL,      -- when the family began
    created_at INTEGER NOT NULL,
    expires_at INTEGER,
    revoked_at INTEGER,
    spent_at   INTEGER,
    successor  BLOB,                  -- what spending it gave, sealed under the token itself
    prune_at   INTEGER,
    import_id  INTEGER
) STRICT;

CREATE INDEX tokens_by_family ON tokens (family);
CREATE INDEX tokens_by_owner ON tokens (owner, guard);
CREATE INDEX tokens_by_prune_at ON tokens (prune_at);
CREATE INDEX tokens_with_successor ON tokens (spent_at) WHERE successor IS NOT NULL;

-- What caches must forget. seq has no gaps and grows in the order of commits.
CREATE TABLE changes (
    seq  INTEGER PRIMARY KEY,
    kind TEXT NOT NULL,
    key  BLOB NOT NULL
) STRICT;

INSERT INTO changes VALUES (0, 'everything', x'');

CREATE TABLE settings (
    name  TEXT PRIMARY KEY,
    value BLOB NOT NULL
) STRICT;

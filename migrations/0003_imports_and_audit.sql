-- Tokens whose import_id is here are not visible yet.
CREATE TABLE pending_imports (
    id INTEGER PRIMARY KEY
) STRICT;

-- Imported tokens that were revoked or spent and then pruned. No import brings them back.
CREATE TABLE retired_tokens (
    hash BLOB PRIMARY KEY
) STRICT, WITHOUT ROWID;

-- What shadow routes and replay reports saw.
CREATE TABLE observations (
    app     TEXT NOT NULL,
    route   TEXT NOT NULL,
    finding TEXT NOT NULL,
    detail  TEXT NOT NULL,
    times   INTEGER NOT NULL,
    last_at INTEGER NOT NULL,
    PRIMARY KEY (app, route, finding, detail)
) STRICT, WITHOUT ROWID;

CREATE TABLE audit (
    id     INTEGER PRIMARY KEY AUTOINCREMENT,
    at     INTEGER NOT NULL,
    actor  TEXT NOT NULL,
    action TEXT NOT NULL,
    target TEXT NOT NULL
) STRICT;

CREATE TABLE subjects (
    id         TEXT PRIMARY KEY,
    props      TEXT,                  -- a JSON object, once any were given
    enabled    INTEGER NOT NULL,
    created_at INTEGER NOT NULL
) STRICT, WITHOUT ROWID;

-- Other ways to find a subject: an attribute's name and value, or an OpenID issuer and its `sub`.
CREATE TABLE handles (
    kind    TEXT NOT NULL,
    name    TEXT NOT NULL,
    value   TEXT NOT NULL,
    subject TEXT NOT NULL,
    PRIMARY KEY (kind, name, value)
) STRICT, WITHOUT ROWID;

CREATE INDEX handles_by_subject ON handles (subject);

-- Apart from tokens, so that noting a use never waits for a revocation.
CREATE TABLE token_uses (
    token   INTEGER PRIMARY KEY,
    used_at INTEGER NOT NULL
) STRICT;

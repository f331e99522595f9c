//! Tokens of every kind, TCX's and the guards': issuing, finding and revoking.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;

use jiff::Timestamp;
use sha2::{Digest, Sha256};

use super::sql::{Connection, Lock, Row, Value, column_types, values};
use super::workers::Tx;
use super::{Page, Result, Store, StoreError};
use crate::rejection::Stale;
use crate::secret;

/// What TCX's tokens have in place of a guard's name.
pub const TCX: &str = "tcx";

/// The kinds that the gateway gives a meaning. A guard's custom types stand beside them.
pub mod kind {
    pub const ACCESS: &str = "access";
    pub const REFRESH: &str = "refresh";
    pub const MASTER: &str = "master";
    /// What is known about a JWT. It is no credential itself.
    pub const JWT: &str = "jwt";
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct TokenHash(pub [u8; 32]);

impl TokenHash {
    pub fn of(token: &[u8]) -> Self {
        Self(Sha256::digest(token).into())
    }

    /// TCX's tokens match without case.
    pub fn of_tcx(token: &[u8]) -> Self {
        Self::of(&token.to_ascii_lowercase())
    }
}

impl fmt::Debug for TokenHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("TokenHash")
    }
}

/// All the tokens that descend from one login.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Family(i64);

impl Family {
    pub fn random() -> Self {
        Self(i64::from_le_bytes(secret::random_bytes()))
    }

    /// For a token that was made elsewhere: every node gives it the same family.
    pub fn founded_by(hash: &TokenHash) -> Self {
        Self(Sha256::digest(hash.0).iter().take(8).fold(0, |number, &byte| number << 8 | i64::from(byte)))
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl FromStr for Family {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        u64::from_str_radix(text, 16)
            .map(|number| Self(number.cast_signed()))
            .map_err(|_| "expected a family's 16 hex digits".into())
    }
}

column_types! {
    TokenHash: Blob, |hash: &TokenHash| hash.0.to_vec(), |bytes: Vec<u8>| bytes.try_into().ok().map(TokenHash);
    Family: Integer, |family: &Family| family.0, |number| Some(Family(number));
}

#[derive(Debug)]
pub struct Token {
    /// Zero until it is stored.
    pub id: i64,
    pub hash: TokenHash,
    pub family: Family,
    pub guard: String,
    /// An app's folded id, or a subject's id.
    pub owner: String,
    pub kind: String,
    pub name: Option<String>,
    pub abilities: Vec<String>,
    /// When the family began.
    pub started_at: Timestamp,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    pub revoked_at: Option<Timestamp>,
    pub spent_at: Option<Timestamp>,
    /// What spending it gave, sealed under the token itself.
    pub successor: Option<Vec<u8>>,
    /// When no decision will need the record any more.
    pub prune_at: Option<Timestamp>,
    /// When this process last noted a use, in seconds.
    pub noted_use: AtomicI64,
}

impl Token {
    /// The first token of a new family.
    pub fn new(
        hash: TokenHash,
        guard: &str,
        owner: &str,
        kind: &str,
        now: Timestamp,
        expires_at: Option<Timestamp>,
    ) -> Self {
        Self {
            id: 0,
            hash,
            family: Family::random(),
            guard: guard.to_owned(),
            owner: owner.to_owned(),
            kind: kind.to_owned(),
            name: None,
            abilities: Vec::new(),
            started_at: now,
            created_at: now,
            expires_at,
            revoked_at: None,
            spent_at: None,
            successor: None,
            prune_at: expires_at,
            noted_use: AtomicI64::new(0),
        }
    }

    /// Another token of the same family, with the same name and abilities.
    pub fn relative(&self, hash: TokenHash, kind: &str, now: Timestamp, expires_at: Option<Timestamp>) -> Self {
        Self {
            family: self.family,
            name: self.name.clone(),
            abilities: self.abilities.clone(),
            started_at: self.started_at,
            ..Self::new(hash, &self.guard, &self.owner, kind, now, expires_at)
        }
    }

    pub fn check_live(&self, now: Timestamp) -> std::result::Result<(), Stale> {
        match self {
            Self { revoked_at: Some(_), .. } => Err(Stale::Revoked),
            Self { spent_at: Some(_), .. } => Err(Stale::Spent),
            Self { expires_at: Some(at), .. } if *at <= now => Err(Stale::Expired(*at)),
            Self { .. } => Ok(()),
        }
    }

    /// Whether it is of this guard and kind, and, if one is given, of this owner.
    pub fn check_is(&self, guard: &str, owner: Option<&str>, kind: &str) -> std::result::Result<(), Stale> {
        if self.guard != guard || owner.is_some_and(|owner| self.owner != owner) {
            return Err(Stale::Foreign);
        }
        if self.kind == kind { Ok(()) } else { Err(Stale::WrongType) }
    }

    #[rustfmt::skip]
    pub(super) fn columns(&self) -> Vec<Value> {
        values![
            self.hash, self.family, self.guard, self.owner, self.kind, self.name, self.abilities.join(","),
            self.started_at, self.created_at, self.expires_at, self.revoked_at, self.spent_at, self.successor,
            self.prune_at,
        ].into()
    }

    fn from_row(row: &mut Row) -> Result<Self> {
        Ok(Self {
            id: row.take()?,
            hash: row.take()?,
            family: row.take()?,
            guard: row.take()?,
            owner: row.take()?,
            kind: row.take()?,
            name: row.take()?,
            abilities: row.take::<String>()?.split_terminator(',').map(str::to_owned).collect(),
            started_at: row.take()?,
            created_at: row.take()?,
            expires_at: row.take()?,
            revoked_at: row.take()?,
            spent_at: row.take()?,
            successor: row.take()?,
            prune_at: row.take()?,
            noted_use: AtomicI64::new(0),
        })
    }
}

macro_rules! columns {
    () => {
        "hash, family, guard, owner, kind, name, abilities, started_at, created_at, expires_at, revoked_at, spent_at, \
         successor, prune_at"
    };
}
pub(super) use columns;

macro_rules! visible {
    () => {
        "(import_id IS NULL OR import_id NOT IN (SELECT id FROM pending_imports))"
    };
}

/// Which tokens to revoke.
#[derive(Clone, Debug)]
pub enum Scope {
    One(i64),
    Hash(TokenHash),
    Family(Family),
    /// An app's access and refresh tokens, by its folded id.
    Grants(String),
    /// Without a guard: under every guard, but not TCX's.
    Owner {
        guard: Option<String>,
        owner: String,
    },
}

/// Which tokens to list. Without a guard: those of every guard, but not TCX's.
#[derive(Clone, Default)]
pub struct TokenFilter {
    pub guard: Option<String>,
    pub owner: Option<String>,
    pub kind: Option<String>,
    pub family: Option<Family>,
    pub id: Option<i64>,
}

impl Store {
    /// The token with this hash, in any state. Only a live one earns a place in the cache.
    pub async fn token(&self, hash: TokenHash, now: Timestamp) -> Result<Option<Arc<Token>>> {
        let cache = &self.shared.cache;
        cache.get(&cache.tokens, &hash, || self.stored_token(hash), |token| token.check_live(now).is_ok()).await
    }

    /// What is recorded about a JWT. Ask only once its signature is verified.
    pub async fn jwt_record(&self, hash: TokenHash) -> Result<Option<Arc<Token>>> {
        let cache = &self.shared.cache;
        let load = || async { self.stored_token(hash).await.map(Some) };
        Ok(cache.get(&cache.jwts, &hash, load, |_| true).await?.flatten())
    }

    /// Like [`Self::token`], past the cache: for a token that is used once.
    pub async fn stored_token(&self, hash: TokenHash) -> Result<Option<Arc<Token>>> {
        self.read(move |db| Ok(find(db, hash)?.map(Arc::new))).await
    }

    /// Each token with its last use.
    pub async fn tokens(&self, filter: TokenFilter, page: Page<i64>) -> Result<Vec<(Token, Option<Timestamp>)>> {
        let TokenFilter { guard, owner, kind, family, id } = filter;
        let (mut conditions, mut params) = guard_condition(guard.as_deref());
        for (column, value) in ["owner", "kind", "family", "id"].into_iter().zip(values![owner, kind, family, id]) {
            if value != Value::Null {
                params.push(value);
                conditions += &format!(" AND {column} = ?{}", params.len());
            }
        }
        params.extend(values![page.after, page.limit]);
        let sql = format!(
            "SELECT id, {}, used_at FROM tokens LEFT JOIN token_uses ON token = id
             WHERE {} AND {conditions} AND id > ?{} ORDER BY id LIMIT ?{}",
            columns!(),
            visible!(),
            params.len() - 1,
            params.len()
        );
        self.read(move |db| db.all(&sql, &params, |row| Ok((Token::from_row(row)?, row.take()?)))).await
    }

    /// Stores tokens of one owner, and returns them with their ids.
    pub async fn issue(&self, mut tokens: Vec<Token>) -> Result<Vec<Token>> {
        self.write(move |tx| insert_all(tx, &mut tokens).map(|()| tokens)).await
    }

    /// Returns how many tokens were not revoked before. `adopted` is recorded first, unless it is known already.
    pub async fn revoke(&self, scope: Scope, adopted: Option<Token>, now: Timestamp) -> Result<u64> {
        self.write(move |tx| {
            if let Some(token) = adopted {
                lock_family(tx, token.family)?;
                insert(tx, &token)?;
            }
            let count = revoke(tx, &scope, now)?;
            let target = match &scope {
                Scope::One(id) => format!("token {id}"),
                Scope::Hash(_) => "one JWT".into(),
                Scope::Grants(app) => format!("access tokens of {app}"),
                Scope::Family(family) => format!("family {family}"),
                Scope::Owner { owner, .. } => format!("all of {owner}"),
            };
            tx.audit("token.revoke", &target)?;
            Ok(count)
        })
        .await
    }
}

pub(super) fn find(db: &mut dyn Connection, hash: TokenHash) -> Result<Option<Token>> {
    db.one(
        concat!("SELECT id, ", columns!(), " FROM tokens WHERE hash = ?1 AND ", visible!()),
        &values![hash],
        Token::from_row,
    )
}

/// Returns the new id, or `None` if the hash is taken.
pub(super) fn insert(tx: &mut Tx<'_>, token: &Token) -> Result<Option<i64>> {
    let sql = concat!(
        "INSERT INTO tokens (",
        columns!(),
        ") VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, ?14) ON CONFLICT DO NOTHING RETURNING id"
    );
    tx.one(sql, &token.columns(), Row::take)
}

pub(super) fn insert_all(tx: &mut Tx<'_>, tokens: &mut [Token]) -> Result<()> {
    for token in tokens {
        token.id =
            insert(tx, token)?.ok_or_else(|| StoreError::Conflict("a token with this value exists already".into()))?;
        tx.audit("token.create", &format!("{} token {} of {}", token.kind, token.id, token.owner))?;
    }
    Ok(())
}

/// Whoever changes a family's tokens holds this, so that a rotation cannot slip a new token past a revocation.
pub(super) fn lock_family(tx: &mut Tx<'_>, family: Family) -> Result<()> {
    tx.lock("families", Lock::Shared)?;
    tx.lock(&format!("family {family}"), Lock::Exclusive)
}

pub(super) fn revoke(tx: &mut Tx<'_>, scope: &Scope, now: Timestamp) -> Result<u64> {
    match scope {
        Scope::One(id) => {
            let family = tx.one("SELECT family FROM tokens WHERE id = ?1", &values![id], Row::take)?;
            lock_family(tx, family.ok_or_else(|| StoreError::NotFound(format!("there is no token {id}")))?)?;
            revoke_where(tx, "id = ?1", values![id].into(), now)
        }
        Scope::Hash(hash) => {
            let family = tx.one("SELECT family FROM tokens WHERE hash = ?1", &values![hash], Row::take)?;
            family.into_iter().try_for_each(|family| lock_family(tx, family))?;
            revoke_where(tx, "hash = ?1", values![hash].into(), now)
        }
        Scope::Grants(app) => {
            tx.lock("families", Lock::Exclusive)?;
            revoke_where(tx, "guard = ?1 AND owner = ?2 AND kind <> 'master'", values![TCX, app].into(), now)
        }
        Scope::Family(family) => {
            lock_family(tx, *family)?;
            revoke_where(tx, "family = ?1", values![family].into(), now)
        }
        Scope::Owner { guard, owner } => {
            tx.lock("families", Lock::Exclusive)?;
            let (condition, mut params) = guard_condition(guard.as_deref());
            params.extend(values![owner]);
            revoke_where(tx, &format!("{condition} AND owner = ?2"), params, now)
        }
    }
}

fn guard_condition(guard: Option<&str>) -> (String, Vec<Value>) {
    (format!("guard {} ?1", if guard.is_some() { "=" } else { "<>" }), values![guard.unwrap_or(TCX)].into())
}

/// An opaque token is useless once its record is gone, but a JWT's record must outlive the JWT.
pub(super) fn revoke_where(tx: &mut Tx<'_>, condition: &str, mut params: Vec<Value>, now: Timestamp) -> Result<u64> {
    params.extend(values![now]);
    let at = params.len();
    let sql = format!(
        "UPDATE tokens SET revoked_at = ?{at}, successor = NULL, prune_at = CASE kind WHEN 'jwt' THEN prune_at ELSE ?{at} END
         WHERE revoked_at IS NULL AND {condition} RETURNING hash"
    );
    tx.change_tokens(&sql, &params)
}

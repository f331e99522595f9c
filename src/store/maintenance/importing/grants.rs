//! Imports TCX's access, refresh and master tokens.

use jiff::Timestamp;

use super::{Effect, Import, SourceToken, insert, is_retired};
use crate::store::db::sql::{Connection, values};
use crate::store::tokens::revocation;
use crate::store::workers::writes::Tx;
use crate::store::{Result, TCX, Token, TokenHash, kind, tokens};
use crate::util::clock;

/// A row of `tcx_accesses` or `tcx_mkas`.
#[derive(Clone, PartialEq)]
pub struct ImportedGrant {
    pub owner: String,
    pub kind: &'static str,
    pub hash: TokenHash,
    pub refresh: Option<TokenHash>,
    pub valid: bool,
    pub expires_at: Timestamp,
}

enum Plan {
    Nothing(Effect),
    Add,
    Revoke(Token),
    Update {
        token: Token,
        expires_at: Timestamp,
        new_refresh: Option<TokenHash>,
    },
}

impl SourceToken for ImportedGrant {
    fn effect(&self, import: &Import, db: &mut dyn Connection) -> Result<Effect> {
        Ok(match import.plan(db, self)? {
            Plan::Nothing(effect) => effect,
            Plan::Add => Effect::Added,
            Plan::Revoke(_) | Plan::Update { .. } => Effect::Updated,
        })
    }

    fn records(&self, import: &Import) -> Vec<Token> {
        import.tokens_of(self)
    }
}

impl Import {
    fn plan(&self, db: &mut dyn Connection, grant: &ImportedGrant) -> Result<Plan> {
        let Some(token) = tokens::find(db, grant.hash)? else {
            let is_live = grant.valid && (grant.refresh.is_some() || grant.expires_at > self.now);
            let is_new = is_live && !is_retired(db, grant.hash)? && is_unseen(db, grant.refresh)?;
            return Ok(if is_new {
                Plan::Add
            } else {
                Plan::Nothing(Effect::Skipped)
            });
        };
        if token.check_is(TCX, Some(&grant.owner), grant.kind).is_err() {
            return Ok(Plan::Nothing(if grant.valid {
                Effect::Clash
            } else {
                Effect::Skipped
            }));
        }
        if token.revoked_at.is_some() {
            return Ok(Plan::Nothing(Effect::Skipped));
        }
        if !grant.valid {
            return Ok(Plan::Revoke(token));
        }
        let renewed_here = "SELECT id FROM tokens WHERE family = ?1 AND kind = 'refresh' AND \
            import_id IS NULL LIMIT 1";
        let expires_at = match token.expires_at {
            Some(own)
                if own > grant.expires_at
                    && db
                        .one(renewed_here, &values![token.family], |_| Ok(()))?
                        .is_some() =>
            {
                own
            }
            _ => grant.expires_at,
        };
        let new_refresh = if is_unseen(db, grant.refresh)? {
            grant.refresh
        } else {
            None
        };
        if new_refresh.is_none() && token.expires_at == Some(expires_at) {
            return Ok(Plan::Nothing(Effect::Unchanged));
        }
        Ok(Plan::Update {
            token,
            expires_at,
            new_refresh,
        })
    }

    pub(super) fn update_grant(&self, tx: &mut Tx<'_>, grant: &ImportedGrant) -> Result<()> {
        match self.plan(&mut **tx, grant)? {
            Plan::Nothing(_) | Plan::Add => {}
            Plan::Revoke(token) => {
                revocation::revoke_family(tx, token.family, self.now)?;
            }
            Plan::Update {
                token,
                expires_at,
                new_refresh,
            } => {
                let mut prune_at = token.prune_at.unwrap_or(expires_at).max(expires_at);
                if let Some(hash) = new_refresh {
                    let replaced = "family = ?1 AND kind = 'refresh' AND import_id IS NOT NULL \
                        AND spent_at IS NULL";
                    revocation::revoke_where(tx, replaced, values![token.family].into(), self.now)?;
                    insert(tx, &[self.row(&self.refresh_for(&token, hash))])?;
                    prune_at = prune_at.max(self.refresh_expiry());
                }
                let sql =
                    "UPDATE tokens SET expires_at = ?1, prune_at = ?2 WHERE id = ?3 RETURNING hash";
                tx.change_tokens(sql, &values![expires_at, prune_at, token.id])?;
            }
        }
        Ok(())
    }

    fn tokens_of(&self, grant: &ImportedGrant) -> Vec<Token> {
        let mut token = Token::new(
            grant.hash,
            TCX,
            &grant.owner,
            grant.kind,
            self.now,
            Some(grant.expires_at),
        );
        let Some(hash) = grant.refresh else {
            return vec![token];
        };
        token.prune_at = Some(grant.expires_at.max(self.refresh_expiry()));
        let refresh = self.refresh_for(&token, hash);
        vec![token, refresh]
    }

    fn refresh_for(&self, access: &Token, hash: TokenHash) -> Token {
        access.relative(hash, kind::REFRESH, self.now, Some(self.refresh_expiry()))
    }

    /// The original's refresh tokens never expire, so each gets its whole lifetime from today.
    fn refresh_expiry(&self) -> Timestamp {
        clock::after(self.now, self.refresh_ttl)
    }
}

fn is_unseen(db: &mut dyn Connection, hash: Option<TokenHash>) -> Result<bool> {
    let Some(hash) = hash else { return Ok(true) };
    Ok(tokens::find(db, hash)?.is_none() && !is_retired(db, hash)?)
}

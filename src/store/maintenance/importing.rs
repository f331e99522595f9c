//! The store's side of an import: all or nothing, without holding the write lock for long.
//!
//! New tokens, which may be millions, go in by small transactions and stay invisible. One last
//! transaction writes the apps, changes the tokens that were there before, and makes the new ones
//! visible.

use std::time::Duration;

use jiff::Timestamp;
use serde::Serialize;

use crate::store::apps::vault::Vault;
use crate::store::cache::changes::Change;
use crate::store::db::settings;
use crate::store::db::sql::{Connection, Lock, Row, Value, values};
use crate::store::records::token::columns;
use crate::store::tokens::revocation;
use crate::store::workers::writes::Tx;
use crate::store::{
    App, Result, Store, StoreError, TCX, Token, TokenHash, apps, fold, kind, tokens,
};
use crate::util::clock;
use crate::util::secret::{self, ExposeSecret, Secret};

/// The setting that names the one import that may write.
const RUNNING: &str = "running_import";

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

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Effect {
    Added,
    Updated,
    Unchanged,
    /// Dead in the source, or ended here.
    Skipped,
    /// Its value is another token's.
    Clash,
}

#[derive(Default, Serialize)]
pub struct ImportCounts {
    pub added: u64,
    pub updated: u64,
    pub unchanged: u64,
    pub skipped: u64,
}

impl ImportCounts {
    pub fn count(&mut self, effect: Effect) {
        *match effect {
            Effect::Added => &mut self.added,
            Effect::Updated => &mut self.updated,
            Effect::Unchanged => &mut self.unchanged,
            Effect::Skipped | Effect::Clash => &mut self.skipped,
        } += 1;
    }
}

#[derive(Clone, Copy)]
pub struct Import {
    /// No token that was there before has an id this high.
    id: i64,
    ticket: [u8; 16],
    now: Timestamp,
    refresh_ttl: Duration,
    dry_run: bool,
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

impl Store {
    /// Takes over from any import that is running or was killed, and clears away what that left.
    pub async fn begin_import(
        &self,
        now: Timestamp,
        refresh_ttl: Duration,
        dry_run: bool,
    ) -> Result<Import> {
        let import = Import {
            id: 0,
            ticket: secret::random_bytes(),
            now,
            refresh_ttl,
            dry_run,
        };
        if dry_run {
            return Ok(import);
        }
        self.write(move |tx| {
            tx.lock(RUNNING, Lock::Exclusive)?;
            settings::set(&mut **tx, RUNNING, import.ticket.to_vec())
        })
        .await?;
        self.undo_import(import).await?;
        self.write(move |tx| {
            import.check_running(tx)?;
            let sql = "INSERT INTO pending_imports SELECT coalesce(max(id), 0) + 1 FROM tokens \
                RETURNING id";
            Ok(Import {
                id: tx.one(sql, &[], Row::take)?.unwrap_or(1),
                ..import
            })
        })
        .await
    }

    /// Deletes the invisible tokens.
    pub async fn undo_import(&self, import: Import) -> Result<()> {
        if import.dry_run {
            return Ok(());
        }
        for pending in self
            .read(|db| db.all("SELECT id FROM pending_imports", &[], Row::take::<i64>))
            .await?
        {
            let batch = move |tx: &mut Tx<'_>| {
                import.check_running(tx)?;
                let sql = "DELETE FROM tokens WHERE id IN (SELECT id FROM tokens WHERE id >= ?1 \
                    AND import_id = ?1 LIMIT 2000)";
                let deleted = tx.execute(sql, &values![pending])?;
                if deleted == 0 {
                    tx.execute(
                        "DELETE FROM pending_imports WHERE id = ?1",
                        &values![pending],
                    )?;
                }
                Ok(deleted)
            };
            while self.write(batch).await? > 0 {
                self.yield_to_other_writers().await;
            }
        }
        Ok(())
    }

    /// Adds those grants that are new. Those reported as updated wait for [`Self::finish_import`].
    pub async fn import_grants(
        &self,
        import: Import,
        grants: Vec<ImportedGrant>,
    ) -> Result<Vec<Effect>> {
        let planned = move |db: &mut dyn Connection| {
            // Otherwise SQLite takes and drops its file locks for each look-up.
            db.script("BEGIN")?;
            let plans = grants
                .into_iter()
                .map(|grant| Ok((import.plan(db, &grant)?, grant)))
                .collect::<Result<_>>()?;
            db.script("COMMIT").map(|()| plans)
        };
        let plans: Vec<(Plan, ImportedGrant)> = self.read(planned).await?;
        let effects = plans.iter().map(|(plan, _)| plan.effect()).collect();
        let added = plans.iter().filter(|(plan, _)| matches!(plan, Plan::Add));
        let rows: Vec<_> = added
            .flat_map(|(_, grant)| import.tokens_of(grant))
            .map(|token| import.row(&token))
            .collect();
        if !import.dry_run && !rows.is_empty() {
            self.write(move |tx| import.check_running(tx).and_then(|()| insert(tx, &rows)))
                .await?;
            self.yield_to_other_writers().await;
        }
        Ok(effects)
    }

    /// Returns what became of the apps.
    pub async fn finish_import(
        &self,
        import: Import,
        mut apps: impl Iterator<Item = Result<App>> + Send + 'static,
        updated: impl Iterator<Item = Result<ImportedGrant>> + Send + 'static,
        source_names: String,
    ) -> Result<ImportCounts> {
        let vault = self.shared.vault.clone();
        let mut counts = ImportCounts::default();
        if import.dry_run {
            let count = move |db: &mut dyn Connection| {
                for app in apps.by_ref() {
                    counts.count(merge(db, &vault, app?)?.effect);
                }
                Ok(counts)
            };
            return self.read(count).await;
        }
        self.write(move |tx| {
            import.check_running(tx)?;
            let seal = vault.seal_for_writing(tx)?;
            tx.lock("apps", Lock::Exclusive)?;
            for app in apps {
                let Merged { effect, app } = merge(&mut **tx, &vault, app?)?;
                counts.count(effect);
                if effect != Effect::Unchanged {
                    apps::save(tx, &app, seal)?;
                }
                if effect == Effect::Updated {
                    tx.changed(Change::App(fold(&app.id).into()));
                }
            }
            tx.lock("families", Lock::Exclusive)?;
            for grant in updated {
                import.update(tx, &grant?)?;
            }
            tx.execute(
                "DELETE FROM pending_imports WHERE id = ?1",
                &values![import.id],
            )?;
            settings::remove(&mut **tx, RUNNING)?;
            tx.audit("import", &source_names)?;
            Ok(counts)
        })
        .await
    }
}

impl Plan {
    fn effect(&self) -> Effect {
        match self {
            Self::Nothing(effect) => *effect,
            Self::Add => Effect::Added,
            Self::Revoke(_) | Self::Update { .. } => Effect::Updated,
        }
    }
}

impl Import {
    fn check_running(&self, tx: &mut Tx<'_>) -> Result<()> {
        tx.lock(RUNNING, Lock::Exclusive)?;
        if settings::get(&mut **tx, RUNNING)?.as_deref() != Some(&self.ticket) {
            return Err(StoreError::Conflict(
                "another import has started, and this one gave way".into(),
            ));
        }
        Ok(())
    }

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

    fn update(&self, tx: &mut Tx<'_>, grant: &ImportedGrant) -> Result<()> {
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

    fn row(&self, token: &Token) -> Vec<Value> {
        [token.columns(), values![self.id].into()].concat()
    }
}

fn insert(tx: &mut Tx<'_>, rows: &[Vec<Value>]) -> Result<()> {
    let inserted = tx.insert_rows(
        concat!("INSERT INTO tokens (", columns!(), ", import_id)"),
        rows,
        "ON CONFLICT DO NOTHING",
    )?;
    if inserted < rows.len() as u64 {
        return Err(StoreError::Conflict(
            "two different tokens in the source have one value".into(),
        ));
    }
    Ok(())
}

fn is_retired(db: &mut dyn Connection, hash: TokenHash) -> Result<bool> {
    Ok(db
        .one(
            "SELECT hash FROM retired_tokens WHERE hash = ?1",
            &values![hash],
            |_| Ok(()),
        )?
        .is_some())
}

fn is_unseen(db: &mut dyn Connection, hash: Option<TokenHash>) -> Result<bool> {
    let Some(hash) = hash else { return Ok(true) };
    Ok(tokens::find(db, hash)?.is_none() && !is_retired(db, hash)?)
}

struct Merged {
    app: App,
    effect: Effect,
}

/// The source's app, except for what an operator has changed here: a rotated key, or a stop.
fn merge(db: &mut dyn Connection, vault: &Vault, theirs: App) -> Result<Merged> {
    let Some(ours) = apps::find(db, vault, &fold(&theirs.id))? else {
        return Ok(Merged {
            app: theirs,
            effect: Effect::Added,
        });
    };
    let mut merged = App {
        id: theirs.id,
        name: theirs.name,
        parent: theirs.parent,
        ..ours.clone()
    };
    if ours.rotated_at.is_none() {
        merged.keys = theirs.keys;
    }
    merged.active = theirs.active && (ours.active || !ours.stopped_here);
    merged.suspended = theirs.suspended || (ours.suspended && ours.stopped_here);
    merged.deleted_at = ours
        .deleted_at
        .filter(|_| ours.stopped_here)
        .or(theirs.deleted_at);

    let facts = |app: &App| {
        let keys = [Some(&app.keys.key), app.keys.private.as_ref()]
            .map(|key| key.map(|key: &Secret| TokenHash::of(key.expose_secret().as_bytes())));
        (
            app.id.clone(),
            app.name.clone(),
            app.parent.clone(),
            keys,
            app.active,
            app.suspended,
            app.deleted_at,
        )
    };
    let effect = if facts(&merged) == facts(&ours) {
        Effect::Unchanged
    } else {
        Effect::Updated
    };
    Ok(Merged {
        app: merged,
        effect,
    })
}

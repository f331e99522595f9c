//! TCX's rows in the scratch database, where tokens are joined to their apps and duplicates are
//! found.

use anyhow::{bail, ensure};

use super::record::Record;
use crate::manage::import::scratch::{BATCH, Origin, Page, Scratch};
use crate::manage::import::tokens::Staged;
use crate::store::db::sql::{Connection, Row, values};
use crate::store::{self, App, ImportedGrant, TokenHash, fold, kind};
use crate::util::secret::{ExposeSecret, Secret};

pub const SCHEMA: &str = "
    CREATE TABLE apps (
        row INTEGER PRIMARY KEY, parent_row, folded_id, app_id, name, key, private, active,
        suspended, deleted_at, created_at, file, line, wins DEFAULT 0
    );
    CREATE INDEX apps_by_id ON apps (folded_id);
    CREATE TABLE grants (app_row, kind, hash, refresh, valid, expires_at, file, line)";

const MAX_WARNINGS: i64 = 100;

/// Duplicate apps, and the tokens of those and of deleted apps.
pub struct LeftOut {
    pub apps: u64,
    pub access_tokens: u64,
    pub master_tokens: u64,
}

pub fn add(db: &mut dyn Connection, record: Record, (file, line): Origin) -> anyhow::Result<()> {
    match record {
        Record::Grant { app_row, grant } => {
            let row = values![
                app_row,
                grant.kind,
                grant.hash,
                grant.refresh,
                grant.valid,
                grant.expires_at,
                file,
                line,
            ];
            db.execute(
                "INSERT INTO grants VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8)",
                &row,
            )?;
        }
        Record::App {
            row,
            parent_row,
            app,
        } => {
            let values = values![
                row,
                parent_row,
                &*fold(&app.id),
                app.id,
                app.name,
                app.keys.key.expose_secret(),
                app.keys.private.as_ref().map(Secret::expose_secret),
                app.active,
                app.suspended,
                app.deleted_at,
                app.created_at,
                file,
                line,
            ];
            // The same row may come twice, as in two exports of one table.
            let stored = db.execute(
                "INSERT INTO apps VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, 0)
                 ON CONFLICT DO UPDATE SET wins = 0
                 WHERE (parent_row, app_id, key, active, suspended, deleted_at)
                    IS (?2, ?4, ?6, ?8, ?9, ?10)",
                &values,
            )?;
            ensure!(
                stored == 1,
                "an earlier app has the id {row} too: import one database, at one moment"
            );
        }
    }
    Ok(())
}

/// Picks one row for each app id, checks that every reference leads somewhere, and fills `tokens`.
pub fn resolve(scratch: &mut Scratch) -> anyhow::Result<LeftOut> {
    // The original takes the first row that is usable.
    let script = "
        UPDATE apps SET wins = row = (
            SELECT row FROM apps AS same WHERE same.folded_id = apps.folded_id
            ORDER BY deleted_at IS NOT NULL, NOT active OR suspended, row LIMIT 1
        );
        CREATE TABLE tokens AS SELECT folded_id, grants.* FROM grants JOIN apps ON row = app_row
        WHERE wins AND deleted_at IS NULL ORDER BY hash";
    scratch.with(|db| db.script(script))?;
    check_references(scratch)?;
    warn_of_duplicates(scratch)?;

    let count = |sql: &str| {
        let count = scratch.with(|db| db.one(sql, &[], Row::take::<i64>))?;
        store::Result::Ok(count.unwrap_or(0) as u64)
    };
    let tokens_left_out = |kind: &str| {
        count(&format!(
            "SELECT count(DISTINCT hash) FROM grants WHERE kind = '{kind}'
             AND app_row NOT IN (SELECT row FROM apps WHERE wins AND deleted_at IS NULL)"
        ))
    };
    Ok(LeftOut {
        apps: count("SELECT count(*) FROM apps WHERE NOT wins")?,
        access_tokens: tokens_left_out(kind::ACCESS)?,
        master_tokens: tokens_left_out(kind::MASTER)?,
    })
}

fn check_references(scratch: &Scratch) -> anyhow::Result<()> {
    for (name, table, column, applies) in [
        ("parent_id", "apps", "parent_row", "parent_row <> 0"),
        ("application_id", "grants", "app_row", "valid"),
    ] {
        let sql = format!(
            "SELECT file, line, {column} FROM {table}
             WHERE {applies} AND {column} NOT IN (SELECT row FROM apps) ORDER BY file, line LIMIT 1"
        );
        if let Some((origin, row)) = scratch.with(|db| db.one(&sql, &[], origin_and_row))? {
            bail!(
                "{}: {name} is {row}, and no app has that id; give the whole of tcx_applications \
                 in the same run",
                scratch.place(origin)
            );
        }
    }
    Ok(())
}

fn warn_of_duplicates(scratch: &mut Scratch) -> anyhow::Result<()> {
    let sql = "
        SELECT file, line,
            (SELECT row FROM apps AS same WHERE same.folded_id = apps.folded_id AND wins), app_id
        FROM apps WHERE NOT wins AND deleted_at IS NULL LIMIT ?1";
    let read = |row: &mut Row| Ok((origin_and_row(row)?, row.take::<String>()?));
    for ((origin, winner), id) in scratch.with(|db| db.all(sql, &values![MAX_WARNINGS], read))? {
        let place = scratch.place(origin);
        scratch.warnings.push(format!(
            "{place}: the app id {id} is a duplicate; the row with the id {winner} wins, and this \
             one's key and tokens are left out"
        ));
    }
    Ok(())
}

fn origin_and_row(row: &mut Row) -> store::Result<(Origin, i64)> {
    Ok(((row.take()?, row.take()?), row.take()?))
}

pub fn apps(db: &mut dyn Connection, after: i64) -> Page<App> {
    let sql = "
        SELECT row, app_id, name, key, created_at, private, active, suspended, deleted_at,
            parent_row, (SELECT app_id FROM apps AS parent WHERE parent.row = apps.parent_row)
        FROM apps WHERE wins AND row > ?1 ORDER BY row LIMIT ?2";
    db.all(sql, &values![after, BATCH], |row| {
        let number = row.take()?;
        let mut app = App::new(
            row.take()?,
            row.take()?,
            row.take::<String>()?.into(),
            row.take()?,
        );
        app.legacy_id = Some(number);
        app.keys.private = row.take::<Option<String>>()?.map(Secret::from);
        app.active = row.take()?;
        app.suspended = row.take()?;
        app.deleted_at = row.take()?;
        app.legacy_parent_id = row.take()?;
        app.parent = row.take()?;
        Ok((number, app))
    })
}

impl Staged for ImportedGrant {
    const SELECTION: &str = "folded_id, kind, hash, refresh, valid, expires_at FROM tokens";

    fn from_row(row: &mut Row) -> store::Result<Self> {
        Ok(Self {
            owner: row.take()?,
            kind: if row.take::<String>()? == kind::MASTER {
                kind::MASTER
            } else {
                kind::ACCESS
            },
            hash: row.take()?,
            refresh: row.take()?,
            valid: row.take()?,
            expires_at: row.take()?,
        })
    }

    fn hash(&self) -> TokenHash {
        self.hash
    }
}

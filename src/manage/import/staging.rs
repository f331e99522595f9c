//! The scratch database, in which tokens are joined to their apps and duplicates are found. SQLite
//! unlinks its file on opening it.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{bail, ensure};
use parking_lot::Mutex;

use super::cells::{Cells, Record};
use super::rows::Row;
use super::{Options, Summary};
use crate::store;
use crate::store::db::sql::{self, Connection, values};
use crate::store::{App, Effect, ImportedGrant, SqliteSession, fold, kind};
use crate::util::secret::{ExposeSecret, Secret};

const SCHEMA: &str = "
    PRAGMA journal_mode = OFF; PRAGMA cache_size = -8000; PRAGMA temp_store = FILE;
    CREATE TABLE apps (
        row INTEGER PRIMARY KEY, parent_row, folded_id, app_id, name, key, private, active, \
        suspended, deleted_at,
        created_at, file, line, wins DEFAULT 0
    );
    CREATE INDEX apps_by_id ON apps (folded_id);
    CREATE TABLE read_grants (app_row, kind, hash, refresh, valid, expires_at, file, line);
    CREATE TABLE updated (id INTEGER PRIMARY KEY);
    BEGIN";

const BATCH: i64 = 1_000;
const MAX_WARNINGS: i64 = 100;

/// A file's number and a line in it.
pub type Origin = (i64, i64);

pub struct Staging {
    db: SqliteSession,
    file_names: Vec<String>,
    first_guessed_encoding: Option<Origin>,
    pub grant_count: u64,
    last: Option<Staged>,
}

#[derive(Clone)]
pub struct Staged {
    id: i64,
    pub grant: ImportedGrant,
    pub origin: Origin,
    /// Whether its app's row is one that is imported, and not deleted.
    has_app: bool,
}

impl Staging {
    pub fn new(files: &[PathBuf]) -> anyhow::Result<Self> {
        let mut db = SqliteSession::scratch()?;
        db.script(SCHEMA)?;
        let file_names = files
            .iter()
            .map(|path| path.display().to_string())
            .collect();
        Ok(Self {
            db,
            file_names,
            first_guessed_encoding: None,
            grant_count: 0,
            last: None,
        })
    }

    pub fn place(&self, (file, line): Origin) -> String {
        format!("{}: line {line}", self.file_names[file as usize])
    }

    pub fn add(&mut self, file: usize, row: &Row<'_>, options: &Options) -> anyhow::Result<()> {
        let cells = Cells::new(row, options);
        let file = file as i64;
        let line = row.line as i64;
        let record = cells.record()?;
        self.first_guessed_encoding = self
            .first_guessed_encoding
            .or(cells.guessed_encoding.get().then_some((file, line)));
        match record {
            Record::Grant {
                app_row,
                grant:
                    ImportedGrant {
                        kind,
                        hash,
                        refresh,
                        valid,
                        expires_at,
                        ..
                    },
            } => {
                let row = values![app_row, kind, hash, refresh, valid, expires_at, file, line];
                self.db().execute(
                    "INSERT INTO read_grants VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8)",
                    &row,
                )?;
                self.grant_count += 1;
            }
            Record::App {
                row,
                parent_row,
                app,
            } => {
                let key = app.keys.key.expose_secret();
                let private = app.keys.private.as_ref().map(Secret::expose_secret);
                #[rustfmt::skip]
                let values = values![
row,
parent_row,
&*fold(&app.id),
app.id,
app.name,
key,
private,
app.active,
app.suspended,
app.deleted_at,
app.created_at,
file,
line,
];
                // The same row may come twice, as in two exports of one table.
                let stored = self.db().execute(
                    "INSERT INTO apps VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, \
                     ?13, 0) ON CONFLICT DO UPDATE SET wins = 0
                     WHERE (parent_row, app_id, key, active, suspended, deleted_at) IS (?2, ?4, \
                     ?6, ?8, ?9, ?10)",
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

    /// Picks one row for each app id, checks that every reference leads somewhere, and puts tokens
    /// in the store's order.
    pub fn settle(&mut self, summary: &mut Summary, options: &Options) -> anyhow::Result<()> {
        // The original takes the first row that is usable.
        self.db.script(
            "UPDATE apps SET wins = row = (SELECT row FROM apps AS same WHERE same.folded_id = \
             apps.folded_id
                                           ORDER BY deleted_at IS NOT NULL, NOT active OR \
                                           suspended, row LIMIT 1);
             CREATE TABLE grants AS SELECT * FROM read_grants ORDER BY hash;
             DROP TABLE read_grants",
        )?;
        let origin = |row: &mut sql::Row| Ok(((row.take()?, row.take()?), row.take::<i64>()?));
        for (what, sql) in [
            (
                "parent_id",
                "SELECT file, line, parent_row FROM apps WHERE parent_row <> 0 AND parent_row \
                 NOT IN (SELECT row FROM apps)
                 ORDER BY file, line LIMIT 1",
            ),
            (
                "application_id",
                "SELECT file, line, app_row FROM grants WHERE valid AND app_row NOT IN (SELECT \
                 row FROM apps)
                 ORDER BY file, line LIMIT 1",
            ),
        ] {
            if let Some((origin, row)) = self.db().one(sql, &[], origin)? {
                bail!(
                    "{}: {what} is {row}, and no app has that id; give the whole of \
                     tcx_applications in the same run",
                    self.place(origin)
                );
            }
        }

        let loser = |row: &mut sql::Row| Ok((origin(row)?, row.take::<String>()?));
        let losers = "SELECT file, line, (SELECT row FROM apps AS same WHERE same.folded_id = \
             apps.folded_id AND wins), app_id
                      FROM apps WHERE NOT wins AND deleted_at IS NULL LIMIT ?1";
        for ((origin, winner), id) in self.db().all(losers, &values![MAX_WARNINGS], loser)? {
            let place = self.place(origin);
            summary.warnings.push(format!(
                "{place}: the app id {id} is a duplicate; the row with \
                the id {winner} wins, and this one's key and tokens are left out"
            ));
        }
        if let Some(origin) = self.first_guessed_encoding {
            summary.warnings.push(format!(
                "{}: text that is not UTF-8 was read as {}; --encoding sets another",
                self.place(origin),
                options.encoding.name()
            ));
        }
        summary.apps.skipped = self
            .db()
            .one(
                "SELECT count(*) FROM apps WHERE NOT wins",
                &[],
                sql::Row::take::<i64>,
            )?
            .unwrap_or(0) as u64;
        Ok(())
    }

    /// The next tokens for the store. Those without an app are counted as skipped, and repeats are
    /// dropped.
    pub fn next_grants(&mut self, summary: &mut Summary) -> anyhow::Result<Option<Vec<Staged>>> {
        let after = self.last.as_ref().map_or(0, |last| last.id);
        let page = grants(self.db(), "grants.rowid > ?1", after)?;
        let mut batch = Vec::with_capacity(page.len());
        let is_last = page.is_empty();
        for staged in page {
            match self
                .last
                .replace(staged.clone())
                .filter(|before| before.grant.hash == staged.grant.hash)
            {
                Some(before) if before.grant == staged.grant => {}
                Some(before) => bail!(
                    "{}: this token differs from one with the same value at {}",
                    self.place(staged.origin),
                    self.place(before.origin)
                ),
                None if staged.has_app => batch.push(staged),
                None => summary.tokens(staged.grant.kind).count(Effect::Skipped),
            }
        }
        Ok((!is_last).then_some(batch))
    }

    pub fn mark_updated(&mut self, staged: &Staged) -> anyhow::Result<()> {
        Ok(self
            .db()
            .execute("INSERT INTO updated VALUES (?1)", &values![staged.id])
            .map(drop)?)
    }

    /// The apps, and the tokens that were marked as updated.
    pub fn into_rest(
        self,
    ) -> (
        impl Iterator<Item = store::Result<App>> + Send,
        impl Iterator<Item = store::Result<ImportedGrant>> + Send,
    ) {
        let db = Arc::new(Mutex::new(self.db));
        let updated = |db: &mut dyn Connection, after| {
            let page = grants(
                db,
                "grants.rowid IN (SELECT id FROM updated WHERE id > ?1 ORDER BY id LIMIT ?2)",
                after,
            )?;
            Ok(page
                .into_iter()
                .map(|staged| (staged.id, staged.grant))
                .collect())
        };
        (pages(db.clone(), apps), pages(db, updated))
    }

    fn db(&mut self) -> &mut dyn Connection {
        &mut self.db
    }
}

type Keyed<T> = store::Result<Vec<(i64, T)>>;

fn pages<T: Send>(
    db: Arc<Mutex<SqliteSession>>,
    fetch: fn(&mut dyn Connection, i64) -> Keyed<T>,
) -> impl Iterator<Item = store::Result<T>> + Send {
    let mut after = Some(i64::MIN);
    let next_page = move || match fetch(&mut *db.lock(), after.take()?) {
        Ok(page) => {
            after = page.last().map(|(key, _)| *key);
            Some(page.into_iter().map(|(_, item)| Ok(item)).collect())
        }
        Err(error) => Some(vec![Err(error)]),
    };
    std::iter::from_fn(next_page).flatten()
}

fn apps(db: &mut dyn Connection, after: i64) -> Keyed<App> {
    let sql = "SELECT row, app_id, name, key, created_at, private, active, suspended, deleted_at,
                      (SELECT app_id FROM apps AS parent WHERE parent.row = apps.parent_row),
                      parent_row
               FROM apps WHERE wins AND row > ?1 ORDER BY row LIMIT ?2";
    db.all(sql, &values![after, BATCH], |row| {
        let key = row.take()?;
        let mut app = App::new(
            row.take()?,
            row.take()?,
            row.take::<String>()?.into(),
            row.take()?,
        );
        app.keys.private = row.take::<Option<String>>()?.map(Secret::from);
        app.active = row.take()?;
        app.suspended = row.take()?;
        app.deleted_at = row.take()?;
        app.parent = row.take()?;
        app.legacy_id = Some(key);
        app.legacy_parent_id = row.take()?;
        Ok((key, app))
    })
}

fn grants(db: &mut dyn Connection, condition: &str, after: i64) -> store::Result<Vec<Staged>> {
    let sql = format!(
        "SELECT grants.rowid, coalesce(folded_id, ''), kind, hash, refresh, valid, expires_at, \
         grants.file, grants.line,
                coalesce(wins AND deleted_at IS NULL, 0)
         FROM grants LEFT JOIN apps ON row = app_row WHERE {condition} ORDER BY grants.rowid \
         LIMIT ?2"
    );
    db.all(&sql, &values![after, BATCH], |row| {
        let id = row.take()?;
        let owner = row.take()?;
        let kind = if row.take::<String>()? == kind::MASTER {
            kind::MASTER
        } else {
            kind::ACCESS
        };
        let grant = ImportedGrant {
            owner,
            kind,
            hash: row.take()?,
            refresh: row.take()?,
            valid: row.take()?,
            expires_at: row.take()?,
        };
        Ok(Staged {
            id,
            grant,
            origin: (row.take()?, row.take()?),
            has_app: row.take()?,
        })
    })
}

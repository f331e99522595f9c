//! A row of one of TCX's tables, as a record.

use anyhow::Context;
use jiff::Timestamp;

use crate::manage::import::cells::Cells;
use crate::manage::import::tables::Table;
use crate::store::{App, ImportedGrant, TokenHash, kind};

pub enum Record {
    App {
        row: i64,
        parent_row: Option<i64>,
        app: Box<App>,
    },
    /// Its owner is not known yet.
    Grant { app_row: i64, grant: ImportedGrant },
}

pub fn read(cells: &Cells<'_>) -> anyhow::Result<Record> {
    if cells.table() == Table::Applications {
        return Ok(Record::App {
            row: cells.number("id")?.context("id is empty")?,
            parent_row: cells.number("parent_id")?,
            app: app(cells)?.into(),
        });
    }
    let hash = |column| {
        cells
            .exact(column)
            .map(|token| TokenHash::of_tcx(token.as_bytes()))
    };
    let is_access = cells.table() == Table::Accesses;
    let grant = ImportedGrant {
        owner: String::new(),
        kind: if is_access {
            kind::ACCESS
        } else {
            kind::MASTER
        },
        hash: hash("token")?,
        refresh: is_access.then(|| hash("refresh")).transpose()?,
        valid: cells.flag("isValid")?,
        expires_at: cells.time("expired_at")?.unwrap_or(Timestamp::UNIX_EPOCH),
    };
    Ok(Record::Grant {
        app_row: cells
            .number("application_id")?
            .context("application_id is empty")?,
        grant,
    })
}

fn app(cells: &Cells<'_>) -> anyhow::Result<App> {
    let optional = |column| cells.has(column);
    let id = cells.exact("app_id")?.into_owned();
    let name = cells
        .text("name")?
        .map_or_else(|| id.clone(), |name| name.replace('\0', "\u{fffd}"));
    let created_at = if optional("created_at") {
        cells.time("created_at")?
    } else {
        None
    };
    let mut app = App::new(
        id,
        name,
        (*cells.exact("app_public")?).into(),
        created_at.unwrap_or_else(Timestamp::now),
    );
    app.keys.private = if optional("app_private") {
        cells.text("app_private")?.map(|key| (*key).into())
    } else {
        None
    };
    app.active = cells.flag("isActive")?;
    app.suspended = cells.flag("isSuspend")?;
    app.deleted_at = cells.time("deleted_at")?;
    Ok(app)
}

//! Loads the Laravel package's tables.
//!
//! Files are read row by row into a scratch database, so their size and the order of their tables
//! do not matter. Nothing reaches the store until all of them have been understood.

mod cells;
mod csv;
mod dates;
mod input;
mod lexer;
mod peek;
mod rows;
mod sql;
mod sqlite;
mod staging;

use std::path::PathBuf;

use anyhow::{Context, bail};
use encoding_rs::Encoding;
use indicatif::{ProgressBar, ProgressStyle};
use jiff::tz::TimeZone;
use serde::Serialize;

pub use self::dates::DateOrder;
use self::staging::Staging;
use crate::store;
use crate::store::{Effect, Import, ImportCounts, Store, kind};

pub struct Options {
    pub zone: TimeZone,
    pub date_order: Option<DateOrder>,
    /// For text that is not valid UTF-8.
    pub encoding: &'static Encoding,
    pub prefix: String,
}

#[derive(Default, Serialize)]
pub struct Summary {
    pub apps: ImportCounts,
    pub access_tokens: ImportCounts,
    pub master_tokens: ImportCounts,
    pub warnings: Vec<String>,
}

/// `begin` is awaited only once the files have been read.
pub async fn run(
    store: &Store,
    files: &[PathBuf],
    options: &Options,
    begin: impl Future<Output = store::Result<Import>>,
) -> anyhow::Result<Summary> {
    let mut staging = Staging::new(files)?;
    let size = files
        .iter()
        .filter_map(|path| path.metadata().ok())
        .map(|file| file.len())
        .sum();
    let bar = progress(size, "reading {wide_bar} {bytes}/{total_bytes}, {eta} left");
    for (index, path) in files.iter().enumerate() {
        let read = input::read(path, options, &bar, &mut |row| {
            staging.add(index, &row, options)
        });
        read.with_context(|| path.display().to_string())?;
    }
    bar.finish_and_clear();
    let mut summary = Summary::default();
    staging.settle(&mut summary, options)?;

    let import = begin.await?;
    let applied = apply(store, import, staging, summary, files).await;
    if applied.is_err() {
        // If this fails too, the tokens stay invisible until the next import clears them away.
        drop(store.undo_import(import).await);
    }
    applied
}

async fn apply(
    store: &Store,
    import: Import,
    mut staging: Staging,
    mut summary: Summary,
    files: &[PathBuf],
) -> anyhow::Result<Summary> {
    let bar = progress(
        staging.grant_count,
        "storing {wide_bar} {human_pos}/{human_len} tokens, {eta} left",
    );
    while let Some(batch) = staging.next_grants(&mut summary)? {
        let effects = store
            .import_tokens(
                import,
                batch.iter().map(|staged| staged.grant.clone()).collect(),
            )
            .await?;
        for (staged, effect) in batch.iter().zip(effects) {
            match effect {
                Effect::Clash => {
                    bail!(
                        "{}: the store has this token's value for another app or use",
                        staging.place(staged.origin)
                    )
                }
                Effect::Updated => staging.mark_updated(staged)?,
                _ => {}
            }
            summary.tokens(staged.grant.kind).count(effect);
        }
        bar.inc(batch.len() as u64);
    }
    let names = files
        .iter()
        .map(|path| path.file_name().unwrap_or_default().to_string_lossy())
        .collect::<Vec<_>>()
        .join(", ");
    let (apps, updated) = staging.into_rest();
    summary.apps = ImportCounts {
        skipped: summary.apps.skipped,
        ..store
            .finish_tcx_import(import, apps, updated, names)
            .await?
    };
    bar.finish_and_clear();
    Ok(summary)
}

impl Summary {
    fn tokens(&mut self, kind: &str) -> &mut ImportCounts {
        if kind == kind::MASTER {
            &mut self.master_tokens
        } else {
            &mut self.access_tokens
        }
    }
}

/// Shown only on a terminal.
fn progress(length: u64, template: &str) -> ProgressBar {
    ProgressBar::new(length)
        .with_style(ProgressStyle::with_template(template).expect("a valid template"))
}

/// Reads a dump or an export, and keeps nothing.
#[cfg(feature = "internals")]
pub fn read_bytes(bytes: &[u8], as_sql: bool) -> anyhow::Result<()> {
    let options = Options {
        zone: TimeZone::UTC,
        date_order: None,
        encoding: encoding_rs::WINDOWS_1252,
        prefix: String::new(),
    };
    let convert = &mut |row: rows::Row<'_>| cells::Cells::new(&row, &options).record().map(drop);
    if as_sql {
        sql::read(bytes, "", convert)
    } else {
        csv::read(bytes, "", convert)
    }
}

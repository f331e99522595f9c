//! Turns a row's cells into a record. An error names the column, and never repeats a key or a
//! token.

use std::borrow::Cow;
use std::cell::Cell;

use anyhow::{Context, anyhow, bail, ensure};
use jiff::Timestamp;

use super::rows::{Row, Table};
use super::{Options, dates};
use crate::store::{App, ImportedGrant, TokenHash, kind};
use crate::util::text;

pub enum Record {
    App {
        row: i64,
        parent_row: Option<i64>,
        app: Box<App>,
    },
    /// Its owner is not known yet.
    Grant { app_row: i64, grant: ImportedGrant },
}

pub struct Cells<'a> {
    row: &'a Row<'a>,
    options: &'a Options,
    /// Whether some text was not UTF-8.
    pub guessed_encoding: Cell<bool>,
}

impl<'a> Cells<'a> {
    pub fn new(row: &'a Row<'a>, options: &'a Options) -> Self {
        Self {
            row,
            options,
            guessed_encoding: Cell::new(false),
        }
    }

    pub fn record(&self) -> anyhow::Result<Record> {
        if self.row.table == Table::Applications {
            return Ok(Record::App {
                row: self.number("id")?.context("id is empty")?,
                parent_row: self.number("parent_id")?,
                app: self.app()?.into(),
            });
        }
        let hash = |column| {
            self.exact(column)
                .map(|token| TokenHash::of_tcx(token.as_bytes()))
        };
        let is_access = self.row.table == Table::Accesses;
        let grant = ImportedGrant {
            owner: String::new(),
            kind: if is_access {
                kind::ACCESS
            } else {
                kind::MASTER
            },
            hash: hash("token")?,
            refresh: is_access.then(|| hash("refresh")).transpose()?,
            valid: self.flag("isValid")?,
            expires_at: self.time("expired_at")?.unwrap_or(Timestamp::UNIX_EPOCH),
        };
        Ok(Record::Grant {
            app_row: self
                .number("application_id")?
                .context("application_id is empty")?,
            grant,
        })
    }

    fn app(&self) -> anyhow::Result<App> {
        let optional = |column| self.row.columns.position(column).is_some();
        let id = self.exact("app_id")?.into_owned();
        let name = self
            .text("name")?
            .map_or_else(|| id.clone(), |name| name.replace('\0', "\u{fffd}"));
        let created_at = if optional("created_at") {
            self.time("created_at")?
        } else {
            None
        };
        let mut app = App::new(
            id,
            name,
            (*self.exact("app_public")?).into(),
            created_at.unwrap_or_else(Timestamp::now),
        );
        app.keys.private = if optional("app_private") {
            self.text("app_private")?.map(|key| (*key).into())
        } else {
            None
        };
        app.active = self.flag("isActive")?;
        app.suspended = self.flag("isSuspend")?;
        app.deleted_at = self.time("deleted_at")?;
        Ok(app)
    }

    /// Trimmed. An empty cell is as good as NULL.
    fn text(&self, column: &str) -> anyhow::Result<Option<Cow<'a, str>>> {
        let position = self
            .row
            .columns
            .position(column)
            .ok_or_else(|| anyhow!("{} has no column {column}", self.row.table.name()))?;
        let bytes = self.row.cells[position].as_deref().unwrap_or_default();
        let text = match str::from_utf8(bytes) {
            Ok(text) => Cow::Borrowed(text.trim()),
            Err(_) => {
                let is_mixed = self.options.encoding.is_single_byte()
                    && bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
                ensure!(!is_mixed, "{column} is UTF-8 with a damaged byte in it");
                self.guessed_encoding.set(true);
                let decoded = self
                    .options
                    .encoding
                    .decode_without_bom_handling_and_without_replacement(bytes);
                decoded
                    .ok_or_else(|| {
                        anyhow!(
                            "{column} is neither UTF-8 nor {}: set --encoding",
                            self.options.encoding.name()
                        )
                    })?
                    .trim()
                    .to_owned()
                    .into()
            }
        };
        Ok(Some(text).filter(|text| !text.is_empty()))
    }

    /// An id, a key or a token: a value that is useless unless every character has survived.
    fn exact(&self, column: &str) -> anyhow::Result<Cow<'a, str>> {
        let value = self
            .text(column)?
            .ok_or_else(|| anyhow!("{column} is empty"))?;
        text::check_id(column, &value).map_err(anyhow::Error::msg)?;
        let is_rounded = value.contains("E+") && value.replace(',', ".").parse::<f64>().is_ok();
        ensure!(
            !is_rounded,
            "a spreadsheet has rounded {column} to a number: export it again, with that column \
             as text"
        );
        ensure!(
            !value.contains(char::REPLACEMENT_CHARACTER),
            "{column} has lost a character to a wrong encoding"
        );
        Ok(value)
    }

    fn number(&self, column: &str) -> anyhow::Result<Option<i64>> {
        let parse = |text: Cow<'_, str>| {
            text.strip_suffix(".0")
                .unwrap_or(&text)
                .parse()
                .map_err(|error| anyhow!("{column} is not a whole number ({error})"))
        };
        self.text(column)?.map(parse).transpose()
    }

    fn flag(&self, column: &str) -> anyhow::Result<bool> {
        match self
            .text(column)?
            .unwrap_or_default()
            .to_ascii_lowercase()
            .as_str()
        {
            "1" | "1.0" | "true" | "t" | "yes" | "\u{1}" => Ok(true),
            "0" | "0.0" | "false" | "f" | "no" | "\0" => Ok(false),
            _ => bail!("{column} is neither 0 nor 1"),
        }
    }

    fn time(&self, column: &str) -> anyhow::Result<Option<Timestamp>> {
        let Some(text) = self.text(column)? else {
            return Ok(None);
        };
        dates::parse(&text, &self.options.zone, self.options.date_order)
            .with_context(|| column.to_owned())
    }
}

//! Prints records as tables or as JSON. Nothing that a user stored can steer the terminal.

use std::io::{self, Write};

use serde_json::Value;
use unicode_width::UnicodeWidthStr;

use crate::manage::cell;
use crate::manage::{Cursor, Result};
use crate::util::text::{is_unprintable, printable};

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    /// One member to a line, without those that are empty.
    pub fn record(self, record: &Value) -> anyhow::Result<()> {
        if self.json {
            return Ok(writeln!(io::stdout(), "{}", json(record))?);
        }
        let members = record.as_object().into_iter().flatten();
        let rows = members
            .map(|(name, value)| vec![name.replace('_', " "), cell(value)])
            .filter(|row| !row[1].is_empty());
        table(&rows.collect::<Vec<_>>())
    }

    /// Like [`Self::record`], for one with a secret in it.
    pub fn secret_record(self, record: &Value) -> anyhow::Result<()> {
        self.record(record)?;
        if !self.json {
            to_stderr("Keep the secret now: it is not shown again.");
        }
        Ok(())
    }

    /// Every page that `fetch` gives, one at a time. A table shows only `columns`.
    pub async fn list(
        self,
        columns: &[&str],
        fetch: impl AsyncFn(Cursor) -> Result<Vec<Value>>,
    ) -> anyhow::Result<()> {
        let mut next = Some(Cursor::first());
        let mut count = 0;
        while let Some(cursor) = next {
            let page = fetch(cursor.clone()).await?;
            if self.json {
                for (index, record) in (count..).zip(&page) {
                    write!(
                        io::stdout(),
                        "{}\n{}",
                        if index == 0 { "[" } else { "," },
                        json(record)
                    )?;
                }
            } else if !page.is_empty() {
                rows(columns, &page)?;
            }
            next = cursor.next(&page);
            count += page.len();
        }
        match (self.json, count) {
            (true, 0) => writeln!(io::stdout(), "[]")?,
            (true, _) => writeln!(io::stdout(), "\n]")?,
            (false, 0) => to_stderr("There are none."),
            (false, _) => {}
        }
        Ok(())
    }
}

/// A table of `records` under a heading.
pub fn rows(columns: &[&str], records: &[Value]) -> anyhow::Result<()> {
    let heading = columns
        .iter()
        .map(|name| name.replace('_', " ").to_uppercase())
        .collect();
    let filled = |text: String| if text.is_empty() { "-".into() } else { text };
    let rows = records.iter().map(|record| {
        columns
            .iter()
            .map(|&name| filled(cell(&record[name])))
            .collect()
    });
    table(&std::iter::once(heading).chain(rows).collect::<Vec<_>>())
}

pub fn table(rows: &[Vec<String>]) -> anyhow::Result<()> {
    let rows: Vec<Vec<_>> = rows
        .iter()
        .map(|row| row.iter().map(|cell| printable(cell)).collect())
        .collect();
    let widths: Vec<usize> = (0..rows.first().map_or(0, Vec::len))
        .map(|at| rows.iter().map(|row| row[at].width()).max().unwrap_or(0))
        .collect();
    let mut out = io::stdout().lock();
    for row in &rows {
        let line: String = row
            .iter()
            .zip(&widths)
            .map(|(cell, width)| format!("{cell}{}", " ".repeat(width - cell.width() + 2)))
            .collect();
        writeln!(out, "{}", line.trim_end())?;
    }
    Ok(())
}

pub fn line(text: &str) -> anyhow::Result<()> {
    Ok(writeln!(io::stdout(), "{}", printable(text))?)
}

/// For the person, not for a pipe.
pub fn to_stderr(text: &str) {
    drop(writeln!(io::stderr(), "{}", printable(text)));
}

/// JSON escapes only some of what terminals obey.
fn json(value: &Value) -> String {
    value
        .to_string()
        .chars()
        .map(|c| {
            if is_unprintable(c) {
                format!("\\u{:04x}", u32::from(c))
            } else {
                c.to_string()
            }
        })
        .collect()
}

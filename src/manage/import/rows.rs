//! One row of a table, in any format.

use anyhow::ensure;

use super::tables::Table;

/// Names in lower case, without punctuation: spreadsheets respell them.
#[derive(Clone, Default, PartialEq)]
pub struct Columns(Vec<Vec<u8>>);

impl Columns {
    pub fn new(names: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        Self(
            names
                .into_iter()
                .map(|name| plain(name.as_ref()).collect())
                .collect(),
        )
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn position(&self, name: &str) -> Option<usize> {
        self.0
            .iter()
            .position(|own| plain(name.as_bytes()).eq(own.iter().copied()))
    }

    pub fn has_all(&self, names: &[&str]) -> bool {
        names.iter().all(|name| self.position(name).is_some())
    }
}

fn plain(name: &[u8]) -> impl Iterator<Item = u8> {
    name.iter()
        .filter(|byte| byte.is_ascii_alphanumeric() || !byte.is_ascii())
        .map(u8::to_ascii_lowercase)
}

pub struct Row<'a> {
    pub table: Table,
    pub columns: &'a Columns,
    /// `None` is NULL.
    pub cells: &'a [Option<Vec<u8>>],
    pub line: u64,
}

pub type Visit<'a> = &'a mut dyn FnMut(Row<'_>) -> anyhow::Result<()>;

impl Row<'_> {
    pub fn visit_with(self, visit: Visit<'_>) -> anyhow::Result<()> {
        let line = self.line;
        let table = self.table.name();
        let found = self.cells.len();
        let expected = self.columns.count();
        ensure!(
            found == expected,
            "line {line}: a row of {table} has {found} values for {expected} columns"
        );
        visit(self).map_err(|error| error.context(format!("line {line}")))
    }
}

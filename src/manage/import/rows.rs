//! The three tables, and one of their rows in any format.

use anyhow::ensure;

pub const NO_TABLE: &str = "it has no table tcx_applications, tcx_accesses or tcx_mkas; if their \
    names have a prefix, set --prefix";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Table {
    Applications,
    Accesses,
    MasterTokens,
}

impl Table {
    pub const ALL: [Self; 3] = [Self::Applications, Self::Accesses, Self::MasterTokens];

    pub fn name(self) -> &'static str {
        match self {
            Self::Applications => "tcx_applications",
            Self::Accesses => "tcx_accesses",
            Self::MasterTokens => "tcx_mkas",
        }
    }

    pub fn named(name: &[u8], prefix: &str) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|table| name.eq_ignore_ascii_case(format!("{prefix}{}", table.name()).as_bytes()))
    }

    /// As the package's migrations make them.
    pub fn usual_columns(self) -> Columns {
        let names = match self {
            Self::Applications => {
                "id parent_id name app_id app_private app_public isActive activated_at isSuspend \
                 suspended_at deleted_at \
                 created_at updated_at"
            }
            Self::Accesses => {
                "id application_id token refresh isValid expired_at created_at updated_at"
            }
            Self::MasterTokens => {
                "id application_id token isValid expired_at created_at updated_at"
            }
        };
        Columns::new(names.split(' '))
    }
}

/// Names in lower case, without punctuation: spreadsheets respell them.
#[derive(Clone, Default)]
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

    /// The table that a header row describes.
    pub fn table(&self) -> Option<Table> {
        let has = |name| self.position(name).is_some();
        match (
            has("app_id") && has("name"),
            has("application_id") && has("token"),
            has("refresh"),
        ) {
            (true, ..) => Some(Table::Applications),
            (_, true, true) => Some(Table::Accesses),
            (_, true, false) => Some(Table::MasterTokens),
            _ => None,
        }
    }
}

fn plain(name: &[u8]) -> impl Iterator<Item = u8> {
    name.iter()
        .filter(|byte| byte.is_ascii_alphanumeric())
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

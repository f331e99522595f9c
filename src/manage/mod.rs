//! What an operator can do. The command line and the admin API both call these, and print or send
//! the records.

pub mod apps;
pub mod explain;
pub mod import;
pub mod report;
pub mod subjects;
pub mod tokens;

use jiff::Timestamp;
use serde_json::{Value, json};

use crate::auth::guard::IssueError;
use crate::config::Config;
use crate::store::{Page, Store, StoreError};
use crate::util::clock;

pub type Result<T> = std::result::Result<T, ManageError>;

/// Why an operator's request was not carried out.
#[derive(Debug, thiserror::Error)]
pub enum ManageError {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<IssueError> for ManageError {
    fn from(error: IssueError) -> Self {
        match error {
            IssueError::Invalid(message) => Self::Invalid(message),
            IssueError::Store(error) => Self::Store(error),
        }
    }
}

/// Runs an operator's requests. Each is validated first, is atomic, and is written to the audit log
/// with its change.
pub struct Manager<'a> {
    /// Names the actor for the audit log.
    pub store: Store,
    pub config: &'a Config,
    pub now: Timestamp,
}

/// A page of a list, each of whose records has its key as its first member.
#[derive(Clone)]
pub struct Cursor {
    /// The key of the last record seen, or empty.
    pub after: String,
    pub limit: i64,
}

impl Cursor {
    pub const MAX_LIMIT: i64 = 1_000;

    pub fn first() -> Self {
        Self {
            after: String::new(),
            limit: Self::MAX_LIMIT,
        }
    }

    /// Where to go on, if `page` was full.
    pub fn next(&self, page: &[Value]) -> Option<Self> {
        let key = page
            .last()
            .filter(|_| page.len() as i64 == self.limit)?
            .as_object()?
            .values()
            .next()?;
        Some(Self {
            after: key.as_str().map_or_else(|| key.to_string(), str::to_owned),
            limit: self.limit,
        })
    }

    fn by_text(self) -> Page<String> {
        Page {
            after: self.after,
            limit: self.limit,
        }
    }

    fn by_number(self) -> Result<Page<i64>> {
        let after = if self.after.is_empty() {
            Ok(0)
        } else {
            self.after.parse()
        };
        Ok(Page {
            after: after
                .map_err(|error| invalid(format!("`after` must be a record's id: {error}")))?,
            limit: self.limit,
        })
    }
}

impl Manager<'_> {
    pub async fn audit_log(&self, cursor: Cursor) -> Result<Vec<Value>> {
        let entries = self.store.audit_log(cursor.by_number()?).await?;
        Ok(entries
            .into_iter()
            .map(|e| {
                json!({
                    "id": e.id,
                    "at": time(e.at),
                    "actor": e.actor,
                    "action": e.action,
                    "target": e.target,
                })
            })
            .collect())
    }
}

fn invalid(message: impl Into<String>) -> ManageError {
    ManageError::Invalid(message.into())
}

fn check_id(what: &str, text: &str) -> Result<()> {
    crate::util::text::check_id(what, text).map_err(invalid)
}

pub fn time(instant: impl Into<Option<Timestamp>>) -> Value {
    json!(instant.into().map(clock::whole_seconds))
}

/// A record's member as the text of a table's cell.
pub fn cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(", "),
        Value::Object(members) if members.is_empty() => String::new(),
        other => other.to_string(),
    }
}

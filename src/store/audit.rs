//! Reads the audit log. Each entry is written with the change that it describes.

use jiff::Timestamp;

use super::db::sql::{Row, values};
use super::{Page, Result, Store};

pub struct AuditEntry {
    pub id: i64,
    pub at: Timestamp,
    pub actor: String,
    pub action: String,
    pub target: String,
}

impl Store {
    pub async fn audit_log(&self, page: Page<i64>) -> Result<Vec<AuditEntry>> {
        let entry = |row: &mut Row| {
            Ok(AuditEntry {
                id: row.take()?,
                at: row.take()?,
                actor: row.take()?,
                action: row.take()?,
                target: row.take()?,
            })
        };
        let sql =
            "SELECT id, at, actor, action, target FROM audit WHERE id > ?1 ORDER BY id LIMIT ?2";
        self.read(move |db| db.all(sql, &values![page.after, page.limit], entry))
            .await
    }
}

//! Named values that the store keeps about itself.

use super::sql::{Connection, Row, values};
use crate::store::Result;

pub fn get(db: &mut dyn Connection, name: &str) -> Result<Option<Vec<u8>>> {
    db.one(
        "SELECT value FROM settings WHERE name = ?1",
        &values![name],
        Row::take,
    )
}

pub fn set(db: &mut dyn Connection, name: &str, value: Vec<u8>) -> Result<()> {
    let sql = "INSERT INTO settings VALUES (?1, ?2) ON CONFLICT (name) DO UPDATE SET value = \
        excluded.value";
    db.execute(sql, &values![name, value]).map(drop)
}

pub fn remove(db: &mut dyn Connection, name: &str) -> Result<()> {
    db.execute("DELETE FROM settings WHERE name = ?1", &values![name])
        .map(drop)
}

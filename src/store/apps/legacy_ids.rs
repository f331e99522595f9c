//! Numbers for apps that have no row in the Laravel package's table. Callers hold the lock on apps.

use crate::store::cache::changes::Change;
use crate::store::db::settings;
use crate::store::db::sql::{Row, values};
use crate::store::workers::writes::Tx;
use crate::store::{Result, fold};

/// The setting that holds the last number given out. Only a store with imported apps has it.
const LAST: &str = "last_legacy_id";
/// Room for the rows that Laravel may still add. The numbers after it fit a 32-bit column.
const GAP: i64 = 1_000_000_000;

/// A number that no app has had, if this store's apps have numbers.
pub fn next(tx: &mut Tx<'_>) -> Result<Option<i64>> {
    let Some(last) = last(tx)? else {
        return Ok(None);
    };
    let number = last.saturating_add(1);
    set_last(tx, number)?;
    Ok(Some(number))
}

/// After an import whose highest row was `highest_row`, numbers the apps that it did not name.
pub fn number_the_rest(tx: &mut Tx<'_>, highest_row: i64) -> Result<()> {
    let mut number = highest_row.saturating_add(GAP).max(last(tx)?.unwrap_or(0));
    let unnumbered = "SELECT folded_id FROM apps WHERE legacy_id IS NULL ORDER BY created_at";
    for id in tx.all(unnumbered, &[], Row::take::<String>)? {
        number = number.saturating_add(1);
        let sql = "UPDATE apps SET legacy_id = ?1 WHERE folded_id = ?2";
        tx.execute(sql, &values![number, id])?;
        tx.changed(Change::App(id));
    }
    set_last(tx, number)?;

    // An imported child has its parent's row already, which may be one that was left out.
    let children = "SELECT folded_id, parent FROM apps WHERE parent IS NOT NULL AND legacy_id > ?1";
    let read = |row: &mut Row| Ok((row.take::<String>()?, row.take::<String>()?));
    for (id, parent) in tx.all(children, &values![highest_row], read)? {
        let sql = "UPDATE apps SET legacy_parent_id =
            (SELECT legacy_id FROM apps WHERE folded_id = ?1) WHERE folded_id = ?2";
        tx.execute(sql, &values![&*fold(&parent), id])?;
        tx.changed(Change::App(id));
    }
    Ok(())
}

fn last(tx: &mut Tx<'_>) -> Result<Option<i64>> {
    let stored = settings::get(&mut **tx, LAST)?;
    Ok(stored.and_then(|bytes| Some(i64::from_be_bytes(bytes.try_into().ok()?))))
}

fn set_last(tx: &mut Tx<'_>, number: i64) -> Result<()> {
    settings::set(&mut **tx, LAST, number.to_be_bytes().into())
}

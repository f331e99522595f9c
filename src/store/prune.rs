//! Deletes what no decision needs any more.

use jiff::Timestamp;

use super::sql::{Lock, Row, values};
use super::writes::Tx;
use super::{Result, Store, TCX, TokenHash, changes};
use crate::clock;
use crate::config::MAX_LEEWAY;

/// Tokens to a transaction: few enough that a login never waits long behind one.
const BATCH: i64 = 500;

impl Store {
    /// Returns how many tokens were deleted.
    pub async fn prune(&self, now: Timestamp) -> Result<u64> {
        let mut total = 0;
        loop {
            let pruned = self.write(move |tx| prune_batch(tx, now)).await?;
            total += pruned;
            if pruned < BATCH as u64 {
                break;
            }
            self.yield_to_other_writers().await;
        }
        self.write(move |tx| {
            tx.lock("prune", Lock::Exclusive)?;
            let unasked = "UPDATE tokens SET successor = NULL WHERE successor IS NOT NULL AND spent_at < ?1";
            tx.execute(unasked, &values![clock::before(now, MAX_LEEWAY)])?;
            changes::prune(&mut **tx)?;
            tx.audit("prune", format_args!("{total} tokens"))
        })
        .await?;
        Ok(total)
    }

    /// SQLite's lock has no queue: between the transactions of a long job, other processes need a gap to get in.
    pub(super) async fn yield_to_other_writers(&self) {
        tokio::time::sleep(std::time::Duration::from_millis(3)).await;
    }
}

fn prune_batch(tx: &mut Tx<'_>, now: Timestamp) -> Result<u64> {
    tx.lock("prune", Lock::Exclusive)?;
    // An imported token that ended here is remembered, or the next import would bring it back.
    let read = |row: &mut Row| Ok((row.take::<i64>()?, row.take::<Option<TokenHash>>()?, row.take::<String>()?));
    let deleted = tx.all(
        "DELETE FROM tokens WHERE prune_at <= ?1 AND id IN (SELECT id FROM tokens WHERE prune_at <= ?1 LIMIT ?2)
         RETURNING id, CASE WHEN import_id IS NOT NULL AND (kind = 'refresh' OR revoked_at IS NOT NULL) THEN hash END, guard",
        &values![now, BATCH],
        read,
    )?;
    let retired: Vec<_> = deleted.iter().filter_map(|(_, hash, _)| Some(values![(*hash)?].into())).collect();
    tx.insert_rows("INSERT INTO retired_tokens (hash)", &retired, "ON CONFLICT DO NOTHING")?;
    for (id, _, _) in deleted.iter().filter(|(_, _, guard)| guard != TCX) {
        tx.execute("DELETE FROM token_uses WHERE token = ?1", &values![id])?;
    }
    Ok(deleted.len() as u64)
}

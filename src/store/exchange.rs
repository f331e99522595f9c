//! Trading one token for others: the one lifecycle behind TCX's reauthorize, a guard's refresh and a JWT's renewal.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use super::changes::Change;
use super::sql::values;
use super::writes::Tx;
use super::{Result, Store, Token, kind, revocation, tokens};
use crate::clock;
use crate::rejection::Stale;

pub struct Exchange {
    /// Its state is read again under the family's lock. A JWT that was made elsewhere is recorded first.
    pub presented: Arc<Token>,
    /// Random, so that none can be in the store already.
    pub fresh: Vec<Token>,
    /// `None` leaves the presented token usable.
    pub spending: Option<Spending>,
    /// For this long after it was spent, the token may come again without alarm.
    pub leeway: Duration,
    /// Whether coming again later than that revokes its family.
    pub reuse_revokes: bool,
    pub now: Timestamp,
}

pub struct Spending {
    /// Handed to whoever presents the token again within the leeway.
    pub successor: Option<Vec<u8>>,
    pub earlier: Earlier,
}

/// What becomes of the family's earlier access tokens.
pub enum Earlier {
    Stay,
    End,
    Extend { expires_at: Timestamp, prune_at: Timestamp },
}

#[derive(Debug, PartialEq)]
pub enum Exchanged {
    Done,
    /// It was spent within the leeway, for this.
    Repeated(Vec<u8>),
    Refused(Stale),
}

impl Store {
    pub async fn exchange(&self, exchange: Exchange) -> Result<Exchanged> {
        self.write_certain(move |tx| exchange.apply(tx)).await
    }
}

impl Exchange {
    fn apply(mut self, tx: &mut Tx<'_>) -> Result<Exchanged> {
        let (hash, family, now) = (self.presented.hash, self.presented.family, self.now);
        revocation::lock_family(tx, family)?;
        if self.presented.id == 0 {
            tokens::insert(tx, &self.presented)?;
        }
        let Some(stored) = tokens::find(&mut **tx, hash)? else { return Ok(Exchanged::Refused(Stale::Unknown)) };
        match (stored.check_live(now), stored.spent_at) {
            (Ok(()), _) => {}
            (Err(Stale::Spent), Some(spent_at)) if now.max(spent_at) < clock::after(spent_at, self.leeway) => {
                return Ok(stored.successor.map_or(Exchanged::Refused(Stale::Spent), Exchanged::Repeated));
            }
            (Err(Stale::Spent), _) if self.reuse_revokes => {
                revocation::revoke_family(tx, family, now)?;
                return Ok(Exchanged::Refused(Stale::Reused));
            }
            // A JWT's own claims say how long it lives, grace included.
            (Err(Stale::Expired(_)), _) if stored.kind == kind::JWT => {}
            (Err(stale), _) => return Ok(Exchanged::Refused(stale)),
        }

        if let Some(Spending { successor, earlier }) = self.spending {
            let spend = "UPDATE tokens SET spent_at = ?1, successor = ?2 WHERE id = ?3";
            tx.execute(spend, &values![now, successor, stored.id])?;
            tx.changed(Change::Token(hash));
            match earlier {
                Earlier::Stay => 0,
                Earlier::End => revocation::revoke_where(
                    tx,
                    "family = ?1 AND kind IN ('access', 'jwt')",
                    values![family].into(),
                    now,
                )?,
                Earlier::Extend { expires_at, prune_at } => tx.change_tokens(
                    "UPDATE tokens SET expires_at = ?1, prune_at = ?2
                     WHERE family = ?3 AND kind = 'access' AND revoked_at IS NULL RETURNING hash",
                    &values![expires_at, prune_at, family],
                )?,
            };
        }
        tokens::insert_all(tx, &mut self.fresh)?;
        Ok(Exchanged::Done)
    }
}

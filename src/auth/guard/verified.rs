//! Spares a JWT's later requests the signature check and the parsing. Time and revocation are checked on each.

use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::Claims;
use crate::rejection::GuardFailure;
use crate::store::TokenHash;

/// For each guard.
const CAPACITY_BYTES: u64 = 64 << 20;

pub struct Verified(Cache<(TokenHash, i64), (Arc<Claims>, u64), BySize>);

#[derive(Clone)]
struct BySize;

impl<K> Weighter<K, (Arc<Claims>, u64)> for BySize {
    fn weight(&self, _: &K, (_, bytes): &(Arc<Claims>, u64)) -> u64 {
        *bytes
    }
}

impl Verified {
    pub fn new() -> Self {
        Self(Cache::with_weighter(40_000, CAPACITY_BYTES, BySize))
    }

    /// `keys` is the fingerprint of the keys in force: what others verified is verified again.
    pub fn get_or_verify(
        &self,
        token: &[u8],
        keys: i64,
        verify: impl FnOnce() -> Result<Claims, GuardFailure>,
    ) -> Result<Arc<Claims>, GuardFailure> {
        let key = (TokenHash::of(token), keys);
        if let Some((claims, _)) = self.0.get(&key) {
            return Ok(claims);
        }
        let claims = Arc::new(verify()?);
        self.0.insert(key, (claims.clone(), 600 + 4 * token.len() as u64));
        Ok(claims)
    }
}

//! Counts open connections.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

#[derive(Clone, Default)]
pub struct ConnectionCount(Arc<AtomicUsize>);

/// One connection, which is counted until this is dropped.
pub struct Counted {
    count: Arc<AtomicUsize>,
    /// How many were open when it was accepted, itself included.
    pub open: usize,
}

impl ConnectionCount {
    pub fn get(&self) -> usize {
        self.0.load(Ordering::Acquire)
    }

    pub fn add(&self) -> Counted {
        Counted {
            count: self.0.clone(),
            open: self.0.fetch_add(1, Ordering::AcqRel) + 1,
        }
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.count.fetch_sub(1, Ordering::AcqRel);
    }
}

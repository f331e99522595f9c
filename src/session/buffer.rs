//! Bodies in memory, within one budget for the whole process.

use std::sync::atomic::{AtomicUsize, Ordering};

use crate::http::rejection::Fault;

static BUFFERED: AtomicUsize = AtomicUsize::new(0);

pub fn buffered_bytes() -> usize {
    BUFFERED.load(Ordering::Relaxed)
}

/// Bytes that count against `max_buffered` for as long as they live.
#[derive(Default)]
pub struct Buffer(Vec<u8>);

impl Buffer {
    /// Memory is taken as bytes arrive, so that announcing a large body costs nothing. The chunk is
    /// kept even when there is no room, since shadow mode must still forward it.
    pub fn push(&mut self, chunk: &[u8], expected: usize, budget: usize) -> Result<(), Fault> {
        let needed = self.0.len() + chunk.len();
        let before = self.0.capacity();
        if needed > before {
            let roomy = (before * 2).min(expected).max(needed);
            let capacity = if buffered_bytes() + roomy - before <= budget {
                roomy
            } else {
                needed
            };
            self.0.reserve_exact(capacity - self.0.len());
        }
        self.0.extend_from_slice(chunk);
        let grown = self.0.capacity() - before;
        if grown > 0 && BUFFERED.fetch_add(grown, Ordering::Relaxed) + grown > budget {
            return Err(Fault::BuffersFull);
        }
        Ok(())
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.0.capacity() > 0 {
            BUFFERED.fetch_sub(self.0.capacity(), Ordering::Relaxed);
        }
    }
}

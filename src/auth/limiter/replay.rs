//! The passes that one node has seen.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use jiff::Timestamp;
use parking_lot::Mutex;

use super::Key;

/// Expired passes dropped for each new one: enough to keep up, and too few to stall a request.
const SWEEP: usize = 16;

#[derive(Default)]
pub struct Passes(Mutex<Seen>);

#[derive(Default)]
struct Seen {
    /// Each pass with its end in milliseconds. A tree, since a hash table would pause to grow.
    passes: BTreeMap<Key, i64>,
    by_end: BinaryHeap<Reverse<(i64, Key)>>,
}

impl Passes {
    /// `None` when the memory is full: forgetting a pass early would let it be replayed.
    pub fn is_first_use(
        &self,
        pass: Key,
        now: Timestamp,
        until: Timestamp,
        capacity: usize,
    ) -> Option<bool> {
        let now = now.as_millisecond();
        let until = until.as_millisecond();
        let Seen { passes, by_end } = &mut *self.0.lock();
        for _ in 0..SWEEP {
            let Some(&Reverse((end, expired))) =
                by_end.peek().filter(|Reverse((end, _))| *end < now)
            else {
                break;
            };
            by_end.pop();
            if passes.get(&expired) == Some(&end) {
                passes.remove(&expired);
            }
        }
        if passes.get(&pass).is_some_and(|&end| end >= now) {
            return Some(false);
        }
        (by_end.len() < capacity).then(|| {
            passes.insert(pass, until);
            by_end.push(Reverse((until, pass)));
            true
        })
    }

    pub fn forget(&self, pass: Key) {
        self.0.lock().passes.remove(&pass);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn refuses_rather_than_forgets() {
        let passes = Passes::default();
        let second = |second| Timestamp::from_second(second).unwrap();
        let see = |pass: u8, now| {
            passes.is_first_use(Key::of(&[&[pass]]), second(now), second(now + 10), 2)
        };
        assert_eq!(
            [see(1, 0), see(2, 5), see(3, 6), see(1, 10)],
            [Some(true), Some(true), None, Some(false)]
        );
        assert_eq!(
            [see(1, 11), see(2, 12), see(3, 16)],
            [Some(true), Some(false), Some(true)]
        );
    }
}

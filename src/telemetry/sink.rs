//! Lines on their way to a file or pipe. If the reader is slow, lines are dropped and no request
//! waits.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::METRICS;

const CAPACITY: usize = 4 << 20;
/// Lines gather for this long, and leave in one write.
const INTERVAL: Duration = Duration::from_millis(25);
/// How often an idle thread looks whether its sink is still in use.
const IDLE_INTERVAL: Duration = Duration::from_secs(1);

pub struct Sink {
    waiting: Mutex<Vec<u8>>,
    first_line: Condvar,
    output: Mutex<Output>,
    /// Replaces the writer at the next flush. `output` may be held by a write that is stuck.
    next_writer: Mutex<Option<Box<dyn Write + Send>>>,
}

struct Output {
    writer: Box<dyn Write + Send>,
    /// Swapped with `waiting`, so that neither is allocated again.
    spare: Vec<u8>,
}

impl Sink {
    /// Its thread ends, after a last flush, when nothing else holds the sink.
    pub fn start(writer: Box<dyn Write + Send>) -> io::Result<Arc<Self>> {
        let sink = Arc::new(Self {
            waiting: Mutex::default(),
            first_line: Condvar::new(),
            output: Mutex::new(Output {
                writer,
                spare: Vec::new(),
            }),
            next_writer: Mutex::new(None),
        });
        let own = sink.clone();
        std::thread::Builder::new()
            .name("log".into())
            .spawn(move || {
                while Arc::strong_count(&own) > 1 {
                    own.first_line.wait_while_for(
                        &mut own.waiting.lock(),
                        |lines| lines.is_empty(),
                        IDLE_INTERVAL,
                    );
                    own.flush_all();
                    std::thread::sleep(INTERVAL);
                }
                own.flush_all();
            })?;
        Ok(sink)
    }

    pub fn add(&self, write_line: impl FnOnce(&mut Vec<u8>)) {
        let mut waiting = self.waiting.lock();
        if waiting.len() < CAPACITY {
            write_line(&mut waiting);
            self.first_line.notify_one();
        } else {
            METRICS.log_lines_dropped.inc();
        }
    }

    pub fn redirect(&self, writer: Box<dyn Write + Send>) {
        *self.next_writer.lock() = Some(writer);
    }

    /// For the end of the process, which a blocked reader must not hold up.
    pub fn flush_briefly(self: &Arc<Self>) {
        let (done, wait) = std::sync::mpsc::channel::<()>();
        let sink = self.clone();
        let _ = std::thread::Builder::new().spawn(move || {
            sink.flush_all();
            drop(done);
        });
        let _ = wait.recv_timeout(Duration::from_millis(150));
    }

    fn flush_all(&self) {
        let Output { writer, spare } = &mut *self.output.lock();
        std::mem::swap(spare, &mut self.waiting.lock());
        if let Some(next) = self.next_writer.lock().take() {
            *writer = next;
        }
        if !spare.is_empty()
            && writer
                .write_all(spare)
                .and_then(|()| writer.flush())
                .is_err()
        {
            METRICS
                .log_lines_dropped
                .inc_by(memchr::memchr_iter(b'\n', spare).count() as u64);
        }
        spare.clear();
    }
}

/// `tracing` writes each event in one call.
impl Write for &Sink {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.add(|waiting| waiting.extend_from_slice(line));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

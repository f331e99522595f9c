//! Processes that a test starts, and the addresses that it gives them.

use std::fmt::Debug;
use std::fs::File;
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

pub use rustix::process::Signal;
use rustix::process::{Pid, kill_process};

/// A loopback address that nothing else uses, so that a port can be closed and opened again without
/// a race.
pub fn address() -> SocketAddr {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let own = NEXT.fetch_add(1, Ordering::Relaxed);
    let pid = std::process::id();
    SocketAddr::from((
        [
            127,
            1 + (pid % 250) as u8,
            (own / 250) as u8,
            1 + (own % 250) as u8,
        ],
        20_000 + (pid / 250 % 10_000) as u16,
    ))
}

/// Waits for something that must happen, though no time is promised for it.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !holds() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Polls `actual` until it gives `expected`.
#[track_caller]
pub fn assert_eventually<A: PartialEq<E> + Debug, E: Debug>(
    mut actual: impl FnMut() -> A,
    expected: E,
) {
    let deadline = Instant::now() + Duration::from_secs(30);
    loop {
        let value = actual();
        if value == expected {
            return;
        }
        assert!(
            Instant::now() < deadline,
            "expected {expected:?}, and it is still {value:?}"
        );
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub fn signal(pid: u32, signal: Signal) {
    let _ = kill_process(Pid::from_raw(pid.cast_signed()).unwrap(), signal);
}

/// A line of /proc/PID/status, in KiB.
pub fn memory(pid: u32, field: &str) -> Option<u64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    status.lines().find_map(|line| {
        line.strip_prefix(field)?
            .trim_matches([':', '\t', ' ', 'k', 'B'])
            .parse()
            .ok()
    })
}

/// Ended when dropped.
pub struct Process {
    child: Child,
    /// One that lets it end its own children first, if it has any.
    pub last_signal: Signal,
}

impl Process {
    /// With both outputs appended to `log`.
    pub fn start(command: &mut Command, log: &Path) -> Self {
        let log = File::options().append(true).create(true).open(log).unwrap();
        Self::spawn(command.stdout(log.try_clone().unwrap()).stderr(log))
    }

    pub fn spawn(command: &mut Command) -> Self {
        let child = command.stdin(Stdio::null()).spawn();
        Self {
            child: child.unwrap_or_else(|error| {
                panic!("cannot start {:?}: {error}", command.get_program())
            }),
            last_signal: Signal::KILL,
        }
    }

    /// Starts a server that has children, and waits until it listens.
    pub fn serve(
        command: &mut Command,
        log: &Path,
        address: SocketAddr,
        last_signal: Signal,
    ) -> Self {
        let mut process = Self::start(command, log);
        process.last_signal = last_signal;
        eventually("a server listens", || {
            assert!(
                process.exited().is_none(),
                "{}",
                std::fs::read_to_string(log).unwrap()
            );
            TcpStream::connect(address).is_ok()
        });
        process
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, which: Signal) {
        signal(self.id(), which);
    }

    pub fn exited(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    pub fn wait(&mut self) -> ExitStatus {
        eventually("a process exits", || self.exited().is_some());
        self.exited().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.exited().is_none() {
            self.signal(self.last_signal);
            self.signal(Signal::CONT);
            let _ = self.child.wait();
        }
    }
}

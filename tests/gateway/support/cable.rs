//! A TCP relay to a server, which fails as networks do.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak};
use std::thread::sleep;
use std::time::Duration;

use super::address;

pub struct Cable {
    pub address: SocketAddr,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    is_cut: AtomicBool,
    delay_millis: AtomicU64,
    sent: AtomicUsize,
    trap: Mutex<Option<Trap>>,
    flows: Mutex<Vec<Weak<Flow>>>,
}

/// Loses the reply to one message.
#[derive(Clone, Copy)]
pub struct Trap {
    pub message: &'static str,
    /// How many such messages pass first.
    pub skip: usize,
    /// Whether the server gets the message.
    pub arrives: bool,
    /// Whether the cable is then cut, so that the server cannot be asked about it.
    pub then_cut: bool,
}

/// What a NAT does with the next packet of a connection that it has forgotten.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Nat {
    Resets,
    Drops,
}

struct Flow {
    client: TcpStream,
    server: TcpStream,
    forgotten: Mutex<Option<Nat>>,
}

impl Cable {
    pub fn to(server: SocketAddr) -> Self {
        let cable = Self {
            address: address(),
            state: Arc::default(),
        };
        let listener = TcpListener::bind(cable.address).unwrap();
        let state = cable.state.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Ok(server) = TcpStream::connect(server) else {
                    continue;
                };
                let flow = Arc::new(Flow {
                    client,
                    server,
                    forgotten: Mutex::new(None),
                });
                state.flows.lock().unwrap().push(Arc::downgrade(&flow));
                for is_to_server in [true, false] {
                    let state = state.clone();
                    let flow = flow.clone();
                    std::thread::spawn(move || state.carry(&flow, is_to_server));
                }
            }
        });
        cable
    }

    /// Holds every packet back, and tells neither end, as in a partition.
    pub fn set_cut(&self, cut: bool) {
        self.state.is_cut.store(cut, SeqCst);
    }

    /// For each message to the server.
    pub fn set_delay(&self, millis: u64) {
        self.state.delay_millis.store(millis, SeqCst);
    }

    pub fn set_trap(&self, trap: Option<Trap>) {
        *self.state.trap.lock().unwrap() = trap;
    }

    pub fn is_trap_set(&self) -> bool {
        self.state.trap.lock().unwrap().is_some()
    }

    /// New connections still work.
    pub fn forget_connections(&self, nat: Nat) {
        for flow in self
            .state
            .flows
            .lock()
            .unwrap()
            .drain(..)
            .filter_map(|flow| flow.upgrade())
        {
            *flow.forgotten.lock().unwrap() = Some(nat);
        }
    }

    /// Messages to the server so far: one for each round trip.
    pub fn round_trips(&self) -> usize {
        self.state.sent.load(SeqCst)
    }
}

impl State {
    fn carry(&self, flow: &Flow, is_to_server: bool) {
        let (mut from, mut to) = if is_to_server {
            (&flow.client, &flow.server)
        } else {
            (&flow.server, &flow.client)
        };
        let _ = to.set_nodelay(true);
        let mut buffer = [0; 16 << 10];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            let message = &buffer[..count];
            while self.is_cut.load(SeqCst) {
                sleep(Duration::from_millis(5));
            }
            match *flow.forgotten.lock().unwrap() {
                Some(Nat::Resets) => break,
                Some(Nat::Drops) => continue,
                None => {}
            }
            if is_to_server {
                self.sent.fetch_add(1, SeqCst);
                sleep(Duration::from_millis(self.delay_millis.load(SeqCst)));
                if let Some(trap) = self.spring_trap(message) {
                    *flow.forgotten.lock().unwrap() = Some(Nat::Resets);
                    self.is_cut.fetch_or(trap.then_cut, SeqCst);
                    if !trap.arrives {
                        break;
                    }
                }
            }
            let _ = to.write_all(message);
        }
        let _ = from.shutdown(Shutdown::Both);
        let _ = to.shutdown(Shutdown::Both);
    }

    fn spring_trap(&self, message: &[u8]) -> Option<Trap> {
        let mut slot = self.trap.lock().unwrap();
        let trap = slot
            .as_mut()
            .filter(|trap| memchr::memmem::find(message, trap.message.as_bytes()).is_some())?;
        if trap.skip > 0 {
            trap.skip -= 1;
            return None;
        }
        slot.take()
    }
}

impl Drop for Cable {
    fn drop(&mut self) {
        self.set_cut(false);
    }
}

//! An upstream that remembers what it was sent.

use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use super::client::Message;

pub type Seen = Message;

pub trait Duplex: Read + Write + Send {}
impl<T: Read + Write + Send> Duplex for T {}

pub type Wire = BufReader<Box<dyn Duplex>>;
/// Gets a request whose body is still unread. An error closes the connection.
type Handler = Arc<dyn Fn(&Seen, &mut Wire) -> io::Result<()> + Send + Sync>;

pub struct Origin {
    pub address: SocketAddr,
    state: Arc<State>,
    listening: Option<std::thread::JoinHandle<()>>,
}

#[derive(Default)]
struct State {
    seen: Mutex<Vec<Seen>>,
    handler: Mutex<Option<Handler>>,
    sockets: Mutex<Vec<TcpStream>>,
    connections: AtomicUsize,
    stopped: AtomicBool,
}

impl Origin {
    pub fn start() -> Self {
        Self::at(super::process::address(), None)
    }

    pub fn at(address: SocketAddr, tls: Option<Arc<rustls::ServerConfig>>) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        let state = Arc::<State>::default();
        let address = listener.local_addr().unwrap();
        let shared = state.clone();
        let listening =
            std::thread::spawn(move || {
                for stream in listener
                    .incoming()
                    .map_while(Result::ok)
                    .take_while(|_| !shared.stopped.load(Ordering::SeqCst))
                {
                    stream.set_nodelay(true).unwrap();
                    shared.connections.fetch_add(1, Ordering::SeqCst);
                    let state = shared.clone();
                    let socket = stream.try_clone().unwrap();
                    shared
                        .sockets
                        .lock()
                        .unwrap()
                        .push(socket.try_clone().unwrap());
                    let stream: Box<dyn Duplex> = match &tls {
                        Some(tls) => Box::new(rustls::StreamOwned::new(
                            rustls::ServerConnection::new(tls.clone()).unwrap(),
                            stream,
                        )),
                        None => Box::new(stream),
                    };
                    std::thread::spawn(move || {
                        let mut wire = BufReader::with_capacity(64 << 10, stream);
                        let peer = socket.peer_addr().ok();
                        while state.serve(&mut wire).is_ok() {}
                        let _ = socket.shutdown(std::net::Shutdown::Both);
                        state.sockets.lock().unwrap().retain(|other| {
                            other.peer_addr().is_ok_and(|other| Some(other) != peer)
                        });
                    });
                }
            });
        Self {
            address,
            state,
            listening: Some(listening),
        }
    }

    /// Replaces the usual 200.
    pub fn handle(
        &self,
        handler: impl Fn(&Seen, &mut Wire) -> io::Result<()> + Send + Sync + 'static,
    ) {
        *self.state.handler.lock().unwrap() = Some(Arc::new(handler));
    }

    /// Reads each body, and sends what `response` makes of the request.
    pub fn respond(&self, response: impl Fn(&Seen) -> Vec<u8> + Send + Sync + 'static) {
        self.handle(move |head, wire| {
            let request = head.clone().read_body(wire)?;
            wire.get_mut().write_all(&response(&request))
        });
    }

    /// Requests begun so far.
    pub fn hits(&self) -> usize {
        self.state.seen.lock().unwrap().len()
    }

    pub fn connections(&self) -> usize {
        self.state.connections.load(Ordering::SeqCst)
    }

    #[track_caller]
    pub fn last(&self) -> Seen {
        self.state
            .seen
            .lock()
            .unwrap()
            .last()
            .cloned()
            .expect("the origin saw no request")
    }
}

impl State {
    fn serve(&self, wire: &mut Wire) -> io::Result<()> {
        let head = Message::read_head(wire)?;
        let index = {
            let mut seen = self.seen.lock().unwrap();
            seen.push(head.clone());
            seen.len() - 1
        };
        let handler = self.handler.lock().unwrap().clone();
        if let Some(handler) = handler {
            return handler(&head, wire);
        }
        let response = response(
            200,
            "",
            if head.first_line.starts_with("HEAD") {
                ""
            } else {
                "ok"
            },
        );
        let whole = head.read_body(wire)?;
        self.seen.lock().unwrap()[index] = whole;
        wire.get_mut().write_all(&response)
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.state.stopped.store(true, Ordering::SeqCst);
        let _ = TcpStream::connect(self.address);
        let _ = self.listening.take().unwrap().join();
        for socket in self.state.sockets.lock().unwrap().drain(..) {
            let _ = socket.shutdown(std::net::Shutdown::Both);
        }
    }
}

/// `headers` are whole lines.
pub fn response(status: u16, headers: &str, body: impl AsRef<[u8]>) -> Vec<u8> {
    let body = body.as_ref();
    [
        format!(
            "HTTP/1.1 {status} X\r\nX-Origin: 1\r\n{headers}Content-Length: {}\r\n\r\n",
            body.len()
        )
        .as_bytes(),
        body,
    ]
    .concat()
}

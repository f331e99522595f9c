//! An HTTP/1 client that sends exactly what it is given, which real ones refuse to do.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use serde_json::Value;

pub const FORM: &str = "application/x-www-form-urlencoded";

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    pub target: String,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

pub fn get(target: &str) -> Request {
    Request::new("GET", target)
}

pub fn post(target: &str) -> Request {
    Request::new("POST", target)
}

impl Request {
    pub fn new(method: &str, target: &str) -> Self {
        Self {
            method: method.into(),
            target: target.into(),
            headers: Vec::new(),
            body: Vec::new(),
        }
    }

    pub fn header(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.push((name.into(), value.to_string()));
        self
    }

    pub fn bearer(self, token: &str) -> Self {
        self.header("Authorization", format!("Bearer {token}"))
    }

    pub fn body(self, content_type: &str, body: impl Into<Vec<u8>>) -> Self {
        let body = body.into();
        Self {
            body: body.clone(),
            ..self
        }
        .header("Content-Type", content_type)
        .header("Content-Length", body.len())
    }

    pub fn form(self, body: impl Into<Vec<u8>>) -> Self {
        self.body(FORM, body)
    }

    pub fn json(self, body: Value) -> Self {
        self.body("application/json", body.to_string())
    }

    /// The same body in chunks.
    pub fn chunked(mut self) -> Self {
        self.headers.retain(|(name, _)| name != "Content-Length");
        let chunks = self.body.chunks(50_000).chain([&[][..]]);
        self.body = chunks
            .flat_map(|chunk| {
                [format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat()
            })
            .collect();
        self.header("Transfer-Encoding", "chunked")
    }

    pub fn head(&self) -> Vec<u8> {
        let host = if self.headers.iter().any(|(name, _)| name == "Host") {
            ""
        } else {
            "Host: api.test\r\n"
        };
        let headers: String = self
            .headers
            .iter()
            .map(|(name, value)| format!("{name}: {value}\r\n"))
            .collect();
        format!(
            "{} {} HTTP/1.1\r\n{host}{headers}\r\n",
            self.method, self.target
        )
        .into()
    }

    pub fn bytes(&self) -> Vec<u8> {
        [self.head(), self.body.clone()].concat()
    }

    pub fn to(&self, address: SocketAddr) -> Response {
        self.try_to(address).unwrap()
    }

    pub fn try_to(&self, address: SocketAddr) -> io::Result<Response> {
        Connection::try_open(address)?.try_send(self)
    }
}

/// A request or a response.
#[derive(Clone, Debug, Default)]
pub struct Message {
    pub first_line: String,
    /// With names in lower case.
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Message {
    pub fn read_head(reader: &mut impl BufRead) -> io::Result<Self> {
        let mut message = Self {
            first_line: line(reader)?,
            ..Self::default()
        };
        while let Some((name, value)) = line(reader)?.split_once(':') {
            message
                .headers
                .push((name.to_lowercase(), value.trim().into()));
        }
        Ok(message)
    }

    pub fn copy_body(&self, reader: &mut impl BufRead, out: &mut impl Write) -> io::Result<u64> {
        let mut exactly =
            |reader: &mut dyn Read, length| match io::copy(&mut reader.take(length), out)? {
                copied if copied == length => Ok(length),
                _ => Err(io::Error::from(io::ErrorKind::UnexpectedEof)),
            };
        if self.header("transfer-encoding").is_none() {
            return exactly(
                reader,
                self.header("content-length")
                    .map_or(0, |length| length.parse().unwrap()),
            );
        }
        let mut total = 0;
        loop {
            let size = u64::from_str_radix(&line(reader)?, 16).map_err(io::Error::other)?;
            total += exactly(reader, size)?;
            line(reader)?;
            if size == 0 {
                return Ok(total);
            }
        }
    }

    pub fn read_body(mut self, reader: &mut impl BufRead) -> io::Result<Self> {
        let mut body = Vec::new();
        self.copy_body(reader, &mut body)?;
        self.body = body;
        Ok(self)
    }

    pub fn all(&self, name: &str) -> Vec<&str> {
        self.headers
            .iter()
            .filter(|(own, _)| own == name)
            .map(|(_, value)| value.as_str())
            .collect()
    }

    /// Fails if the header comes twice.
    #[track_caller]
    pub fn header(&self, name: &str) -> Option<&str> {
        let all = self.all(name);
        assert!(all.len() < 2, "{name} came more than once: {all:?}");
        all.first().copied()
    }

    /// A response's status, or a request's target.
    pub fn second_word(&self) -> &str {
        self.first_line.split(' ').nth(1).unwrap()
    }

    pub fn status(&self) -> u16 {
        self.second_word().parse().unwrap()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    /// `forwarded`, a TCX code, or the status with the gateway's name for the error.
    pub fn verdict(&self) -> String {
        let json = self.json();
        match (self.header("x-origin"), json["status_code"].as_str()) {
            (Some(_), _) => "forwarded".into(),
            (_, Some(code)) => code.into(),
            _ => format!(
                "{} {}",
                self.status(),
                json["error"].as_str().unwrap_or_default()
            )
            .trim()
            .into(),
        }
    }
}

pub type Response = Message;

fn line(reader: &mut impl BufRead) -> io::Result<String> {
    let mut line = Vec::new();
    reader.read_until(b'\n', &mut line)?;
    Ok(String::from_utf8_lossy(
        line.strip_suffix(b"\r\n")
            .ok_or(io::ErrorKind::UnexpectedEof)?,
    )
    .into())
}

pub struct Connection<S = TcpStream>(pub BufReader<S>);

impl Connection {
    pub fn open(address: SocketAddr) -> Self {
        Self::try_open(address).unwrap()
    }

    pub fn try_open(address: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_secs(30)))?;
        stream.set_write_timeout(Some(Duration::from_secs(30)))?;
        Ok(Self(BufReader::with_capacity(64 << 10, stream)))
    }
}

impl<S: Read + Write> Connection<S> {
    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
        self
    }

    pub fn read_head(&mut self) -> Response {
        Message::read_head(&mut self.0).unwrap()
    }

    pub fn read(&mut self) -> Response {
        self.read_head().read_body(&mut self.0).unwrap()
    }

    /// A response whose body may end only with its connection.
    pub fn read_to_close(&mut self) -> Response {
        let mut response = self.read();
        self.0.read_to_end(&mut response.body).unwrap();
        response
    }

    pub fn send(&mut self, request: &Request) -> Response {
        self.try_send(request).unwrap()
    }

    pub fn try_send(&mut self, request: &Request) -> io::Result<Response> {
        self.0.get_mut().write_all(&request.bytes())?;
        let head = Message::read_head(&mut self.0)?;
        if request.method == "HEAD" {
            Ok(head)
        } else {
            head.read_body(&mut self.0)
        }
    }

    /// Waits for the other end to close, and returns whether it did so without sending more.
    pub fn is_closed(&mut self) -> bool {
        match self.0.read(&mut [0]) {
            Ok(count) => count == 0,
            Err(error) => matches!(
                error.kind(),
                io::ErrorKind::ConnectionReset | io::ErrorKind::UnexpectedEof
            ),
        }
    }
}

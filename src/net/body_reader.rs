//! Reads the body of one HTTP/1 message, a client's or an upstream's.
//!
//! Pingora's own reader takes a chunk with a blank size for the last one, and so a damaged body for
//! a whole one.

use std::io;

use bytes::Bytes;
use futures_util::future::poll_immediate;

use super::Socket;

/// Each piece costs a read and a write, and stays in memory until its receiver has taken it.
const MAX_PIECE: usize = 128 << 10;
/// For a chunk's size with its extensions, and for each trailer.
const MAX_LINE: usize = 8 << 10;
const MAX_TRAILERS: usize = 64 << 10;

/// How a message's head says that its body ends.
#[derive(Clone, Copy, PartialEq)]
pub enum Framing {
    Length(usize),
    Chunked,
    UntilClose,
}

#[derive(Debug)]
pub enum ReadError {
    /// The peer closed the connection before the body's end.
    Closed,
    Io(io::Error),
    MalformedChunk,
}

/// Whatever follows the body stays among the socket's unread bytes.
pub struct BodyReader {
    socket: Socket,
    next: Expected,
    max_piece: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Expected {
    Bytes(usize),
    Anything,
    ChunkSize,
    ChunkData(usize),
    ChunkEnd,
    /// With the bytes of trailers so far. They are not forwarded.
    Trailer(usize),
    Nothing,
}

impl BodyReader {
    pub fn new(socket: Socket, framing: Framing) -> Self {
        let next = match framing {
            Framing::Length(0) => Expected::Nothing,
            Framing::Length(length) => Expected::Bytes(length),
            Framing::Chunked => Expected::ChunkSize,
            Framing::UntilClose => Expected::Anything,
        };
        Self {
            socket,
            next,
            max_piece: MAX_PIECE,
        }
    }

    /// For a receiver that may hold the pieces of many bodies at once.
    pub fn use_smaller_pieces(&mut self) {
        self.max_piece = MAX_PIECE / 2;
    }

    pub fn is_done(&self) -> bool {
        self.next == Expected::Nothing
    }

    /// Whether all the rest is known to be in memory already.
    pub fn has_arrived(&self) -> bool {
        match self.next {
            Expected::Bytes(remaining) => remaining <= self.socket.unread_len(),
            next => next == Expected::Nothing,
        }
    }

    /// The next piece, or `None` at the end. Can be cancelled without losing bytes.
    pub async fn read(&mut self) -> Result<Option<Bytes>, ReadError> {
        if matches!(self.next, Expected::Bytes(_)) && !self.has_arrived() {
            self.add_to_first_piece().await;
        }
        while !self.is_done() {
            if let Some(piece) = self.take_piece()? {
                return Ok(Some(piece));
            }
            if self.is_done() {
                break;
            }
            let count = self.socket.read_ahead_up_to(self.read_size()).await;
            if count.map_err(ReadError::Io)? == 0 {
                if self.next != Expected::Anything {
                    return Err(ReadError::Closed);
                }
                self.next = Expected::Nothing;
            }
        }
        Ok(None)
    }

    /// Only the body's start is read with the head. Whatever else has arrived joins it, which saves
    /// the receiver a write.
    async fn add_to_first_piece(&self) {
        if (1..self.max_piece).contains(&self.socket.unread_len()) {
            // After an error the next read fails too, or ends short of the body's length.
            drop(poll_immediate(self.socket.read_ahead_up_to(self.read_size())).await);
        }
    }

    fn read_size(&self) -> usize {
        let size = match self.next {
            // A read that does not fill its buffer tells Tokio that the socket is empty.
            Expected::Bytes(remaining) => remaining.min(self.max_piece - 1) + 1,
            _ => self.max_piece,
        };
        size.saturating_sub(self.socket.unread_len()).max(1)
    }

    /// `None` if the body has ended, or more bytes must arrive first.
    fn take_piece(&mut self) -> Result<Option<Bytes>, ReadError> {
        loop {
            let wanted = match self.next {
                Expected::Nothing => return Ok(None),
                Expected::Bytes(remaining) | Expected::ChunkData(remaining) => remaining,
                Expected::Anything => usize::MAX,
                Expected::ChunkSize | Expected::ChunkEnd | Expected::Trailer(_) => {
                    let Some(line) = self.take_line()? else {
                        return Ok(None);
                    };
                    self.next = after_line(self.next, &line).ok_or(ReadError::MalformedChunk)?;
                    continue;
                }
            };
            let piece = self.socket.take_unread(wanted).freeze();
            self.next = match (self.next, wanted - piece.len()) {
                (Expected::Bytes(_), 0) => Expected::Nothing,
                (Expected::Bytes(_), remaining) => Expected::Bytes(remaining),
                (Expected::ChunkData(_), 0) => Expected::ChunkEnd,
                (Expected::ChunkData(_), remaining) => Expected::ChunkData(remaining),
                (unchanged, _) => unchanged,
            };
            return Ok(Some(piece).filter(|piece| !piece.is_empty()));
        }
    }

    /// With its line end.
    fn take_line(&self) -> Result<Option<Bytes>, ReadError> {
        let limit = if self.next == Expected::ChunkEnd {
            2
        } else {
            MAX_LINE
        };
        let (end, length) = self.socket.inspect_unread(|unread| {
            let allowed = &unread[..unread.len().min(limit)];
            (memchr::memchr(b'\n', allowed), allowed.len())
        });
        match end {
            Some(end) => Ok(Some(self.socket.take_unread(end + 1).freeze())),
            None if length == limit => Err(ReadError::MalformedChunk),
            None => Ok(None),
        }
    }
}

/// What is expected next, or `None` if `line` is not what was expected.
fn after_line(expected: Expected, line: &[u8]) -> Option<Expected> {
    let text = line.strip_suffix(b"\r\n")?;
    if text
        .iter()
        .any(|&byte| byte.is_ascii_control() && byte != b'\t')
    {
        return None;
    }
    match expected {
        Expected::ChunkSize if text.first()?.is_ascii_hexdigit() => {
            let httparse::Status::Complete((_, size)) = httparse::parse_chunk_size(line).ok()?
            else {
                return None;
            };
            Some(match usize::try_from(size).ok()? {
                0 => Expected::Trailer(0),
                size => Expected::ChunkData(size),
            })
        }
        Expected::ChunkEnd if text.is_empty() => Some(Expected::ChunkSize),
        Expected::Trailer(_) if text.is_empty() => Some(Expected::Nothing),
        // Without a colon it is more likely the rest of a body, after a stray zero.
        Expected::Trailer(before) if text.contains(&b':') && before < MAX_TRAILERS => {
            Some(Expected::Trailer(before + line.len()))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;
    use tokio::net::UnixStream;

    use super::*;
    use crate::net::Transport;

    /// The body and what follows it, when `sent` arrives `step` bytes at a time.
    async fn decode(sent: &str, step: usize) -> Option<(Vec<u8>, Vec<u8>)> {
        let (mut peer, own) = UnixStream::pair().unwrap();
        let socket = Socket::new(Transport::Unix(own));
        let sent = sent.as_bytes().to_vec();
        tokio::spawn(async move {
            for piece in sent.chunks(step) {
                drop(peer.write_all(piece).await);
                tokio::task::yield_now().await;
            }
        });
        let mut reader = BodyReader::new(socket.clone(), Framing::Chunked);
        let mut body = Vec::new();
        while let Some(piece) = reader.read().await.ok()? {
            body.extend(piece);
        }
        while socket.read_ahead().await.unwrap() > 0 {}
        Some((body, socket.take_all_unread().to_vec()))
    }

    #[tokio::test]
    async fn chunks_may_arrive_in_any_pieces() {
        let sent = "2\r\nab\r\n00A ; x=\"y\"\r\n0123456\r\n9\r\n0\r\nSum: 1\r\n\r\nnext";
        for step in [1, 2, 3, 7, 1000] {
            let expected = (b"ab0123456\r\n9".to_vec(), b"next".to_vec());
            assert_eq!(decode(sent, step).await, Some(expected), "{step}");
        }
    }

    #[tokio::test]
    async fn a_damaged_body_has_no_end() {
        let long_extension = format!("0;{}\r\n\r\n", "x".repeat(MAX_LINE));
        let long_trailers = format!("0\r\n{}\r\n", "a: b\r\n".repeat(MAX_TRAILERS));
        for rest in [
            "\r\n\r\n",
            " \r\n\r\n",
            ";x\r\n\r\n",
            "+0\r\n\r\n",
            "0x0\r\n\r\n",
            "0\n\n",
            "0;a\rb\r\n\r\n",
            "1\r\nab\r\n0\r\n\r\n",
            "0\r\n5\r\nworld\r\n0\r\n\r\n",
            "10000000000000000\r\n\r\n",
            "0\r\n",
            &long_extension,
            &long_trailers,
        ] {
            let sent = format!("1\r\na\r\n{rest}");
            assert_eq!(decode(&sent, 4096).await, None, "{rest:.20?}");
        }
    }
}

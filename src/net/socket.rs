//! A connection that can be read and written at the same time.

use std::future::poll_fn;
use std::io;
use std::mem::MaybeUninit;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use futures_util::FutureExt;
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::{client, server};

const READ_SIZE: usize = 16 << 10;
const SENT_POLL_INTERVAL: Duration = Duration::from_millis(50);

/// A handle to a connection, which closes when the last handle is dropped.
///
/// One handle reads while a [`Writer`](super::Writer) writes through another. All handles must be
/// used by one task at a time.
#[derive(Clone)]
pub struct Socket(Arc<Mutex<State>>);

struct State {
    transport: Transport,
    /// Bytes that have arrived and that no reader has taken yet. Reads return these first.
    unread: BytesMut,
    is_congested: bool,
}

pub enum Transport {
    Tcp(TcpStream),
    Unix(UnixStream),
    TlsServer(Box<server::TlsStream<TcpStream>>),
    TlsClient(Box<client::TlsStream<TcpStream>>),
}

trait ReadWrite: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> ReadWrite for T {}

impl Transport {
    fn stream(&mut self) -> Pin<&mut dyn ReadWrite> {
        Pin::new(match self {
            Self::Tcp(stream) => stream,
            Self::Unix(stream) => stream,
            Self::TlsServer(stream) => stream.as_mut(),
            Self::TlsClient(stream) => stream.as_mut(),
        })
    }

    fn options(&self) -> SockRef<'_> {
        match self {
            Self::Tcp(stream) => stream.into(),
            Self::Unix(stream) => stream.into(),
            Self::TlsServer(stream) => stream.get_ref().0.into(),
            Self::TlsClient(stream) => stream.get_ref().0.into(),
        }
    }
}

impl AsyncRead for Transport {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match ready!(self.stream().poll_read(context, buffer)) {
            // Many servers close without TLS's close_notify. HTTP's own framing still shows a body
            // that is cut short.
            Err(error)
                if matches!(*self, Self::TlsClient(_))
                    && error.kind() == io::ErrorKind::UnexpectedEof =>
            {
                Poll::Ready(Ok(()))
            }
            result => Poll::Ready(result),
        }
    }
}

impl Socket {
    pub fn new(transport: Transport) -> Self {
        Self(Arc::new(Mutex::new(State {
            transport,
            unread: BytesMut::new(),
            is_congested: false,
        })))
    }

    /// Waits for more bytes and adds them to the unread ones. Returns their count, which is 0 at
    /// the stream's end. No buffer is held during the wait, so an idle connection costs little
    /// memory.
    pub fn read_ahead(&self) -> impl Future<Output = io::Result<usize>> {
        poll_fn(|context| {
            let mut space = [MaybeUninit::uninit(); READ_SIZE];
            let mut buffer = ReadBuf::uninit(&mut space);
            let mut state = self.0.lock();
            ready!(Pin::new(&mut state.transport).poll_read(context, &mut buffer))?;
            state.unread.extend_from_slice(buffer.filled());
            Poll::Ready(Ok(buffer.filled().len()))
        })
    }

    /// Like [`Self::read_ahead`], for bodies: it reads up to about `size` bytes, and does not copy them.
    pub fn read_ahead_up_to(&self, size: usize) -> impl Future<Output = io::Result<usize>> {
        poll_fn(move |context| {
            let mut state = self.0.lock();
            let mut bytes = BytesMut::with_capacity(state.unread.len() + size);
            bytes.extend_from_slice(&state.unread);
            let count = ready!(pin!(state.transport.read_buf(&mut bytes)).poll(context))?;
            state.unread = bytes;
            Poll::Ready(Ok(count))
        })
    }

    pub fn inspect_unread<T>(&self, inspect: impl FnOnce(&[u8]) -> T) -> T {
        inspect(&self.0.lock().unread)
    }

    pub fn unread_len(&self) -> usize {
        self.0.lock().unread.len()
    }

    /// Drops leading unread bytes for as long as `is_skipped` holds, and returns how many are left.
    pub fn skip_unread(&self, is_skipped: impl Fn(u8) -> bool) -> usize {
        let unread = &mut self.0.lock().unread;
        let count = unread.iter().take_while(|&&byte| is_skipped(byte)).count();
        unread.advance(count);
        unread.len()
    }

    pub fn take_all_unread(&self) -> BytesMut {
        std::mem::take(&mut self.0.lock().unread)
    }

    /// Removes up to `count` unread bytes.
    pub fn take_unread(&self, count: usize) -> BytesMut {
        let unread = &mut self.0.lock().unread;
        if count < unread.len() {
            unread.split_to(count)
        } else {
            std::mem::take(unread)
        }
    }

    /// Whether the peer has neither sent anything nor closed.
    pub fn is_silent(&self) -> bool {
        // Tokio's task budget could otherwise make a readable socket look silent.
        let read = tokio::task::unconstrained(self.read_ahead());
        read.now_or_never().is_none() && self.unread_len() == 0
    }

    /// Whether bytes are waiting for the peer to take earlier ones.
    pub fn is_congested(&self) -> bool {
        self.0.lock().is_congested
    }

    pub fn was_reset(&self) -> bool {
        !matches!(self.0.lock().transport.options().take_error(), Ok(None))
    }

    /// Makes the close a reset, which the peer cannot take for the end of a body, or undoes that.
    pub fn set_reset_on_close(&self, is_reset: bool) {
        let linger = is_reset.then_some(Duration::ZERO);
        drop(self.0.lock().transport.options().set_linger(linger));
    }

    /// Waits until the kernel has sent all that was written. Returns whether there was any.
    pub async fn wait_until_sent(&self, limit: Duration) -> bool {
        // With this mark, a socket is writable only when it has nothing left to send.
        let is_marked = self
            .0
            .lock()
            .transport
            .options()
            .set_tcp_notsent_lowat(1)
            .is_ok();
        let has_unsent = || {
            let state = self.0.lock();
            let socket = state.transport.options();
            let mut watched = [PollFd::new(&*socket, PollFlags::OUT)];
            rustix::event::poll(&mut watched, Some(&Timespec::default())) == Ok(0)
        };
        if !is_marked || !has_unsent() {
            return false;
        }
        let sent = async {
            while has_unsent() {
                tokio::time::sleep(SENT_POLL_INTERVAL).await;
            }
        };
        drop(tokio::time::timeout(limit, sent).await);
        true
    }

    fn poll_output<T>(&self, write: impl FnOnce(Pin<&mut dyn ReadWrite>) -> Poll<T>) -> Poll<T> {
        let mut state = self.0.lock();
        let poll = write(state.transport.stream());
        state.is_congested = poll.is_pending();
        poll
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut state = self.0.lock();
        if state.unread.is_empty() {
            return Pin::new(&mut state.transport).poll_read(context, buffer);
        }
        let count = state.unread.len().min(buffer.remaining());
        buffer.put_slice(&state.unread[..count]);
        state.unread.advance(count);
        if state.unread.is_empty() {
            state.unread = BytesMut::new();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_output(|stream| stream.poll_write(context, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll_output(|stream| stream.poll_write_vectored(context, slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_output(|stream| stream.poll_flush(context))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_output(|stream| stream.poll_shutdown(context))
    }
}

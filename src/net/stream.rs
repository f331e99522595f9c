//! A [`Socket`] as the stream that Pingora's sessions take.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::{fmt, io};

use async_trait::async_trait;
use pingora_core::protocols::raw_connect::ProxyDigest;
use pingora_core::protocols::{
    GetProxyDigest, GetSocketDigest, GetTimingDigest, Peek, Shutdown, SocketDigest, Ssl, Stream,
    TimingDigest, UniqueID,
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Socket;

impl Socket {
    /// For HTTP/2, whose connection does its own reading and writing.
    pub fn as_stream(&self) -> Stream {
        Box::new(Adapter {
            input: self.clone(),
            output: self.clone(),
        })
    }

    /// For an HTTP/1 session, which is used only to read. Whatever it writes is discarded.
    pub fn as_read_only_stream(&self) -> Stream {
        Box::new(Adapter {
            input: self.clone(),
            output: tokio::io::sink(),
        })
    }
}

struct Adapter<W> {
    input: Socket,
    output: W,
}

impl<W: Unpin> AsyncRead for Adapter<W> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.input).poll_read(context, buffer)
    }
}

impl<W: AsyncWrite + Unpin> AsyncWrite for Adapter<W> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.output).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.output).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.output.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.output).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.output).poll_shutdown(context)
    }
}

// Pingora requires the traits below for its own listeners and pools, which the gateway does not
// use.

impl<W> fmt::Debug for Adapter<W> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Socket")
    }
}

#[async_trait]
impl<W: Send> Shutdown for Adapter<W> {
    async fn shutdown(&mut self) {}
}

impl<W> UniqueID for Adapter<W> {
    fn id(&self) -> i32 {
        0
    }
}

impl<W> GetSocketDigest for Adapter<W> {
    fn get_socket_digest(&self) -> Option<Arc<SocketDigest>> {
        None
    }
}

impl<W> GetTimingDigest for Adapter<W> {
    fn get_timing_digest(&self) -> Vec<Option<TimingDigest>> {
        Vec::new()
    }
}

impl<W> GetProxyDigest for Adapter<W> {
    fn get_proxy_digest(&self) -> Option<Arc<ProxyDigest>> {
        None
    }
}

impl<W> Ssl for Adapter<W> {}

impl<W> Peek for Adapter<W> {}

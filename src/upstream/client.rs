//! One small request of the gateway's own. The caller sets the deadline.

use std::fmt::Display;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, ensure};
use bytes::Bytes;
use http::{Method, StatusCode};

use super::{OwnHeaders, RequestKind, Response, UpstreamError};
use crate::http::compression::decompress;
use crate::net::{Socket, Transport, Writer, dial};

const MAX_DOWNLOAD: usize = 1 << 20;

pub(super) struct OwnRequest<'a> {
    pub method: Method,
    pub host: &'a str,
    pub target: &'a str,
    pub headers: &'a OwnHeaders,
    pub body: &'a [u8],
    pub keeps_connection: bool,
}

impl<'a> OwnRequest<'a> {
    /// Without a body, and the last on its connection.
    pub fn only(method: Method, host: &'a str, target: &'a str, headers: &'a OwnHeaders) -> Self {
        Self {
            method,
            host,
            target,
            headers,
            body: b"",
            keeps_connection: false,
        }
    }

    /// Reads the head of the final response.
    pub async fn send(&self, socket: &Socket) -> Result<Response, UpstreamError> {
        let mut writer = Writer::new(socket.clone(), Duration::MAX);
        writer.put(format!("{} {} HTTP/1.1\r\n", self.method, self.target));
        writer.put_header("Host", self.host);
        if !self.headers.replaces("User-Agent") {
            writer.put_header("User-Agent", "tcx-gateway");
        }
        for (name, value) in self.headers.iter() {
            writer.put_header(name, value);
        }
        if !self.keeps_connection {
            writer.put_header("Connection", "close");
        }
        if self.method == Method::POST {
            writer.put_content_length(self.body.len());
        }
        writer.end_head();
        writer.put(self.body);
        writer.flush().await.map_err(UpstreamError::writing)?;

        // What follows the response to CONNECT is the tunnel, and no body.
        let kind = match self.method {
            Method::HEAD | Method::CONNECT => RequestKind::Head,
            _ => RequestKind::Ordinary,
        };
        loop {
            let response = Response::read(socket, kind).await?;
            if response.is_final() {
                return Ok(response);
            }
        }
    }
}

/// Reads and decompresses the body. `server` is for errors.
pub(super) async fn read_whole(
    response: &mut Response,
    server: &(impl Display + Sync),
) -> anyhow::Result<http::Response<Bytes>> {
    let mut received = Vec::new();
    while let Some(piece) = response.body.read().await.map_err(UpstreamError::from)? {
        received.extend_from_slice(&piece);
        ensure!(
            received.len() <= MAX_DOWNLOAD,
            "the response of {server} is over 1 MiB"
        );
    }
    let headers = response.head.to_map();
    let body = decompress(&headers, received.into(), MAX_DOWNLOAD).with_context(|| {
        format!("the response of {server} cannot be decompressed, or is over 1 MiB then")
    })?;
    let mut whole = http::Response::new(body);
    *whole.status_mut() = response.head.status;
    *whole.headers_mut() = headers;
    Ok(whole)
}

/// The status of a GET over plain HTTP.
pub async fn status_at(
    address: SocketAddr,
    target: &str,
    headers: &OwnHeaders,
) -> anyhow::Result<StatusCode> {
    let socket = Socket::new(Transport::Tcp(dial::to_address(address, None).await?));
    let host = address.to_string();
    let request = OwnRequest::only(Method::GET, &host, target, headers);
    Ok(request.send(&socket).await?.head.status)
}

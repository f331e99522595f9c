//! Why an exchange with an upstream failed, in words for the log.

use std::io;

use pingora_core::ErrorType;
use rustls::AlertDescription;

/// Never quotes the request or the response, which may hold credentials.
#[derive(Debug, thiserror::Error)]
pub enum UpstreamError {
    #[error("no server has an address")]
    NoAddress,
    #[error("cannot connect: {0}")]
    Connect(io::Error),
    #[error("no connection within connect_timeout")]
    ConnectTimeout,
    #[error("TLS failed: {0}{hint}", hint = tls_hint(.0))]
    Tls(io::Error),
    #[error("the server was silent for longer than timeout")]
    Timeout,
    #[error("cannot send the request: {0}")]
    Write(io::Error),
    #[error("cannot read the response: {0}")]
    Read(String),
    #[error("the server closed the connection before its response was complete")]
    Closed,
    #[error("the response is not valid HTTP: {0}")]
    Invalid(&'static str),
}

impl UpstreamError {
    pub fn is_timeout(&self) -> bool {
        matches!(self, Self::ConnectTimeout | Self::Timeout)
    }

    /// Whether this is how a connection looks that the server had closed while it was idle.
    pub fn is_disconnect(&self) -> bool {
        matches!(self, Self::Closed | Self::Read(_))
    }

    pub fn writing(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::TimedOut {
            Self::Timeout
        } else {
            Self::Write(error)
        }
    }

    /// Takes only the kind and the cause from Pingora's error, since its text quotes the response.
    pub(super) fn reading(error: &pingora_core::Error) -> Self {
        let cause = error.cause.as_deref();
        match error.etype() {
            ErrorType::ConnectionClosed => Self::Closed,
            ErrorType::ReadError => Self::Read(cause.map(ToString::to_string).unwrap_or_default()),
            ErrorType::InvalidHTTPHeader => {
                Self::Invalid(head_mistake(cause.and_then(|cause| cause.downcast_ref())))
            }
            _ => Self::Invalid("its chunks are malformed"),
        }
    }
}

fn head_mistake(error: Option<&httparse::Error>) -> &'static str {
    match error {
        Some(httparse::Error::Version) => "it does not begin with HTTP/1.0 or HTTP/1.1 and a space",
        Some(httparse::Error::Status) => {
            "its status line is malformed, such as by two spaces before the code"
        }
        Some(httparse::Error::HeaderName) => {
            "a header line has no colon, or a character that a name cannot have"
        }
        Some(httparse::Error::TooManyHeaders) => "it has more than 256 headers",
        Some(_) => "a header has a control character",
        None => {
            "its Content-Length is malformed or contradictory, its status is below 100, or its \
             head is over 1 MiB"
        }
    }
}

fn tls_hint(error: &io::Error) -> &'static str {
    use AlertDescription::{HandshakeFailure, InsufficientSecurity, ProtocolVersion};
    let may_share_no_cipher = match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(rustls::Error::AlertReceived(
            HandshakeFailure | InsufficientSecurity | ProtocolVersion,
        )) => true,
        Some(rustls::Error::PeerIncompatible(_)) => true,
        Some(_) => false,
        None => matches!(
            error.kind(),
            io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset
        ),
    };
    if may_share_no_cipher {
        " (the server may offer only CBC ciphers, RSA key exchange or TLS before 1.2, which are \
         not supported)"
    } else {
        ""
    }
}

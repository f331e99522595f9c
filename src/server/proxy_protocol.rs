//! Reads the PROXY protocol's header, by which a load balancer names the client of a connection.

use std::io;
use std::net::IpAddr;

use ppp::{v1, v2};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use crate::session::Peer;

/// Enough to tell the versions apart. Every header is longer.
const START_LENGTH: usize = 5;
const MAX_V1_LENGTH: usize = 107;

/// Reads no byte past the header, since a TLS handshake may follow. A header that is absent or
/// malformed is `InvalidData`.
pub async fn read_peer(stream: &mut TcpStream, balancer: IpAddr) -> io::Result<Peer> {
    let mut header = vec![0; START_LENGTH];
    stream.read_exact(&mut header).await?;
    // Its forwarding headers come from a client that the balancer has not named.
    let unnamed = || Peer {
        may_be_trusted: false,
        ..Peer::new(balancer)
    };

    if header == v1::PROTOCOL_PREFIX.as_bytes() {
        read_v1(stream, &mut header).await?;
        return Ok(
            match v1::Header::try_from(header.as_slice())
                .map_err(invalid)?
                .addresses
            {
                v1::Addresses::Tcp4(addresses) => Peer::new(addresses.source_address.into()),
                v1::Addresses::Tcp6(addresses) => Peer::new(addresses.source_address.into()),
                v1::Addresses::Unknown => unnamed(),
            },
        );
    }
    if !v2::PROTOCOL_PREFIX.starts_with(&header) {
        return Err(invalid("the connection does not begin with a PROXY header"));
    }
    read_v2(stream, &mut header).await?;
    let header = v2::Header::try_from(header.as_slice()).map_err(invalid)?;
    Ok(match (header.command, header.addresses) {
        // The balancer's own connection, such as a health check.
        (v2::Command::Local, _) => Peer::new(balancer),
        (_, v2::Addresses::IPv4(addresses)) => Peer::new(addresses.source_address.into()),
        (_, v2::Addresses::IPv6(addresses)) => Peer::new(addresses.source_address.into()),
        _ => unnamed(),
    })
}

/// Version 1 is a line of ASCII.
async fn read_v1(stream: &mut TcpStream, header: &mut Vec<u8>) -> io::Result<()> {
    let mut arrived = [0; MAX_V1_LENGTH];
    while !header.ends_with(b"\n") && header.len() < MAX_V1_LENGTH {
        let count = stream.peek(&mut arrived[header.len()..]).await?;
        let line_end = memchr::memchr(b'\n', &arrived[header.len()..][..count]);
        read_more(stream, header, line_end.map_or(count.max(1), |at| at + 1)).await?;
    }
    if header.is_ascii() && header.ends_with(b"\r\n") {
        Ok(())
    } else {
        Err(invalid("the PROXY line is malformed"))
    }
}

/// Version 2 is binary. Its first sixteen bytes end with the length of the rest.
async fn read_v2(stream: &mut TcpStream, header: &mut Vec<u8>) -> io::Result<()> {
    read_more(stream, header, 16 - START_LENGTH).await?;
    read_more(
        stream,
        header,
        u16::from_be_bytes([header[14], header[15]]).into(),
    )
    .await
}

async fn read_more(stream: &mut TcpStream, header: &mut Vec<u8>, count: usize) -> io::Result<()> {
    let start = header.len();
    header.resize(start + count, 0);
    stream.read_exact(&mut header[start..]).await.map(drop)
}

fn invalid(cause: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.to_string())
}

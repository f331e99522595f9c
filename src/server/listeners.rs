//! Listening sockets. These are the gateway's own rather than Pingora's, which panic on a port in
//! use, have no limit on connections, and cannot tell when the last request has ended.

use std::net::{SocketAddr, TcpListener};

use anyhow::Context;
use socket2::{Domain, Type};

use crate::config::Config;

#[derive(Clone, Copy, PartialEq, strum::Display)]
#[strum(serialize_all = "snake_case")]
pub enum Purpose {
    Http,
    Https,
    ForwardAuth,
    Admin,
}

pub struct Listener {
    pub purpose: Purpose,
    pub socket: TcpListener,
}

/// Binds every configured address, or takes its socket from those `inherited`.
pub fn bind_all(config: &Config, mut inherited: Vec<TcpListener>) -> anyhow::Result<Vec<Listener>> {
    let wanted = [
        (Purpose::Http, config.server.listen.as_slice()),
        (Purpose::Https, config.tls.listen.as_slice()),
        (Purpose::ForwardAuth, config.forward_auth.listen.as_slice()),
        (Purpose::Admin, config.admin.listen.as_slice()),
    ];
    let all = || {
        wanted
            .iter()
            .flat_map(|(purpose, addresses)| addresses.iter().map(|address| (*purpose, *address)))
    };
    let listener = |(purpose, address): (Purpose, SocketAddr)| {
        // `[::]` takes IPv4 too, unless the file gives IPv4 a listener of its own on that port.
        let only_v6 = all().any(|(_, other)| other.is_ipv4() && other.port() == address.port());
        let socket = match inherited
            .iter()
            .position(|socket| socket.local_addr().ok() == Some(address))
        {
            Some(index) => inherited.swap_remove(index),
            None => {
                bind(address, only_v6).with_context(|| format!("cannot listen on {address}"))?
            }
        };
        Ok(Listener { purpose, socket })
    };
    all().map(listener).collect()
}

pub fn bind(address: SocketAddr, only_v6: bool) -> std::io::Result<TcpListener> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(only_v6)?;
    }
    socket.bind(&address.into())?;
    socket.listen(65_535)?;
    socket.set_nonblocking(true)?;
    Ok(socket.into())
}

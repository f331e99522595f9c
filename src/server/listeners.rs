//! Listening sockets and their accept loops.
//!
//! These are the gateway's own rather than Pingora's, which panic on a port in use, have no limit on connections, and
//! cannot tell when the last request has ended.

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::Context;
use pingora::apps::HttpServerApp;
use pingora::listeners::tls::Acceptor;
use pingora::protocols::{ALPN, Ssl, Stream};
use socket2::{Domain, Type};

use super::drain::Drain;
use super::socket::Socket;
use super::{http1, http2};
use crate::config::Config;
use crate::gateway::Gateway;
use crate::rejection::Fault;
use crate::telemetry::Throttle;

/// For the admin listener, which must answer when the others are full.
const ADMIN_CONNECTIONS: usize = 256;
/// Connections past the limit that are told why before they are closed.
const COURTESY: usize = 256;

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
        (Purpose::Admin, config.admin.listen.0.as_slice()),
    ];
    let all = || wanted.iter().flat_map(|(purpose, addresses)| addresses.iter().map(|address| (*purpose, address.0)));
    let listener = |(purpose, address): (Purpose, SocketAddr)| {
        // `[::]` takes IPv4 too, unless the file gives IPv4 a listener of its own on that port.
        let only_v6 = all().any(|(_, other)| other.is_ipv4() && other.port() == address.port());
        let socket = match inherited.iter().position(|socket| socket.local_addr().ok() == Some(address)) {
            Some(index) => inherited.swap_remove(index),
            None => bind(address, only_v6).with_context(|| format!("cannot listen on {address}"))?,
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

/// Open connections.
#[derive(Clone, Default)]
pub struct Census(Arc<AtomicUsize>);

struct Counted(Census);

impl Census {
    pub fn count(&self) -> usize {
        self.0.load(Ordering::Acquire)
    }

    fn enter(&self) -> (Counted, usize) {
        (Counted(self.clone()), self.0.fetch_add(1, Ordering::AcqRel) + 1)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Ordering::AcqRel);
    }
}

/// Serves `app` on `listener` until the drain begins.
pub async fn accept<A>(
    listener: Listener,
    app: Arc<A>,
    gateway: Arc<Gateway>,
    census: Census,
    drain: Drain,
) -> std::io::Result<()>
where
    A: HttpServerApp + Send + Sync + 'static,
{
    static LOG: Throttle = Throttle::new();
    let (socket, purpose) = (tokio::net::TcpListener::from_std(listener.socket)?, listener.purpose);
    loop {
        let accepted = tokio::select! {
            biased;
            () = drain.begun() => return Ok(()),
            accepted = socket.accept() => accepted,
        };
        let socket = match accepted {
            Ok((stream, peer)) => Socket::new(stream, peer),
            Err(error) => {
                if LOG.allows() {
                    tracing::error!(%error, "cannot accept a connection");
                }
                // Most likely no descriptors are left, and trying again at once would spin.
                tokio::time::sleep(Duration::from_millis(20)).await;
                continue;
            }
        };
        let limit = if purpose == Purpose::Admin {
            ADMIN_CONNECTIONS
        } else {
            gateway.snapshot.load().config.limits.max_connections.get()
        };
        let (Ok(socket), (counted, open)) = (socket, census.enter()) else { continue };
        let (app, gateway, drain) = (app.clone(), gateway.clone(), drain.clone());
        if open <= limit {
            tokio::spawn(async move {
                serve(socket, purpose, app, &gateway, &drain).await;
                drop(counted);
            });
        } else if open - limit <= COURTESY && purpose != Purpose::Https {
            tokio::spawn(async move {
                http1::refuse(Box::new(socket), Fault::TooManyConnections.into(), &gateway).await;
                drop(counted);
            });
        } else {
            http1::count_refusal(&Fault::TooManyConnections.into(), &gateway);
        }
    }
}

async fn serve<A: HttpServerApp + Send + Sync + 'static>(
    socket: Socket,
    purpose: Purpose,
    app: Arc<A>,
    gateway: &Gateway,
    drain: &Drain,
) {
    if purpose != Purpose::Https {
        return http1::serve(Box::new(socket), app, gateway, drain).await;
    }
    let snapshot = gateway.snapshot.load_full();
    let (Some(tls), limits, congested) =
        (snapshot.tls.clone(), snapshot.config.limits.clone(), socket.congested.clone())
    else {
        return;
    };
    drop(snapshot);
    let acceptor = Acceptor::from_server_config(tls);
    let stream = tokio::select! {
        shaken = tokio::time::timeout(limits.header_timeout.0, Box::pin(acceptor.tls_handshake(socket))) => shaken,
        () = drain.idle_time_is_up() => return,
    };
    let Ok(Ok(stream)) = stream else { return };
    let is_http2 = matches!(stream.selected_alpn_proto(), Some(ALPN::H2));
    let stream: Stream = Box::new(stream);
    if is_http2 {
        Box::pin(http2::serve(stream, app, &limits, &congested, drain)).await;
    } else {
        http1::serve(stream, app, gateway, drain).await;
    }
}

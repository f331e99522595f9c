//! Where a request really comes from. Forwarding headers are believed only from a trusted proxy.

use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use http::header::HOST;
use http::{HeaderMap, HeaderValue};
use pingora::protocols::http::ServerSession;

use crate::config::Network;
use crate::headers::{self, FORWARDED, FORWARDED_FOR, FORWARDED_HOST, FORWARDED_PROTO};

/// Stands for a client whose address is in doubt. No app's allowed range should hold it.
const UNKNOWN: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

pub struct Client {
    pub address: IpAddr,
    /// The other end of the connection.
    pub peer: IpAddr,
    pub peer_is_trusted: bool,
    pub tls: bool,
}

impl Client {
    pub fn of(session: &ServerSession, trusted: &[Network]) -> Self {
        let peer = session
            .client_addr()
            .and_then(|address| address.as_inet())
            .map_or(UNKNOWN, |address| address.ip().to_canonical());
        let peer_is_trusted = Network::any_holds(trusted, peer);
        let claimed = peer_is_trusted.then(|| claimed(&session.req_header().headers, trusted)).flatten();
        let tls = session.digest().is_some_and(|digest| digest.ssl_digest.is_some());
        Self { address: claimed.unwrap_or(peer), peer, peer_is_trusted, tls }
    }

    /// The forwarding headers to set for the upstream. What a trusted proxy has `sent` is continued, or left as it is.
    pub fn provenance(&self, sent: &HeaderMap) -> impl Iterator<Item = (&'static str, HeaderValue)> + use<> {
        let is_sent = |name| self.peer_is_trusted && sent.contains_key(name);
        let continued = |name, hop: &[u8]| match is_sent(name) {
            true => headers::items(sent, name, b',').chain([hop]).collect::<Vec<_>>().join(&b", "[..]).try_into().ok(),
            false => HeaderValue::from_bytes(hop).ok(),
        };
        // With room for any address, it never has to grow.
        let mut peer = String::with_capacity(48);
        write!(peer, "{}", self.peer).expect("a string takes any text");
        let node = || if self.peer.is_ipv6() { format!("for=\"[{peer}]\"") } else { format!("for={peer}") };
        let protocol = HeaderValue::from_static(if self.tls { "https" } else { "http" });
        let all = [
            (FORWARDED_FOR, continued(FORWARDED_FOR, peer.as_bytes())),
            (FORWARDED, is_sent(FORWARDED).then(|| continued(FORWARDED, node().as_bytes())).flatten()),
            (FORWARDED_PROTO, Some(protocol).filter(|_| !is_sent(FORWARDED_PROTO))),
            (FORWARDED_HOST, sent.get(HOST).filter(|_| !is_sent(FORWARDED_HOST)).cloned()),
        ];
        all.into_iter().filter_map(|(name, value)| Some((name, value?)))
    }
}

/// The last hop that is not a trusted proxy. A proxy maintains one of the two headers and passes the other on as the
/// client wrote it, so where they disagree neither is believed.
pub fn claimed(headers: &HeaderMap, trusted: &[Network]) -> Option<IpAddr> {
    let for_parameter = |element| {
        let pairs = <[u8]>::split(element, |&byte| byte == b';').map(<[u8]>::trim_ascii);
        pairs
            .filter_map(|pair| pair.split_at_checked(4))
            .find(|(name, _)| name.eq_ignore_ascii_case(b"for="))
            .map_or(&[][..], |(_, node)| node)
    };
    let standard = last_untrusted(headers::items(headers, FORWARDED, b',').map(for_parameter), trusted);
    match (last_untrusted(headers::items(headers, FORWARDED_FOR, b','), trusted), standard) {
        (Some(one), Some(other)) if one != other => Some(UNKNOWN),
        (one, other) => one.or(other),
    }
}

fn last_untrusted<'a>(hops: impl DoubleEndedIterator<Item = &'a [u8]>, trusted: &[Network]) -> Option<IpAddr> {
    let mut furthest = None;
    for hop in hops.rev() {
        let hop = String::from_utf8_lossy(hop);
        let hop = hop.trim_matches('"');
        let address =
            hop.parse().map(|address: SocketAddr| address.ip()).or_else(|_| hop.trim_matches(['[', ']']).parse());
        let Ok(address) = address else { return Some(UNKNOWN) };
        if !Network::any_holds(trusted, *furthest.insert(address.to_canonical())) {
            break;
        }
    }
    furthest
}

#[cfg(test)]
mod tests {
    use super::*;

    fn client(headers: &[(&str, &str)]) -> Option<String> {
        let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        claimed(&headers, &["10.0.0.0/8".parse().unwrap()]).map(|address| address.to_string())
    }

    #[test]
    fn the_client_is_the_last_untrusted_hop() {
        assert_eq!(client(&[]), None);
        assert_eq!(client(&[("x-forwarded-for", "192.0.2.1, 192.0.2.2, 10.0.0.1")]).unwrap(), "192.0.2.2");
        assert_eq!(
            client(&[("forwarded", "for=\"[2001:db8::1]:80\";proto=https, For=10.1.1.1")]).unwrap(),
            "2001:db8::1"
        );
    }

    #[test]
    fn doubt_gives_no_address() {
        assert_eq!(client(&[("x-forwarded-for", "192.0.2.1, nonsense")]).unwrap(), "0.0.0.0");
        assert_eq!(client(&[("x-forwarded-for", "192.0.2.1"), ("forwarded", "for=192.0.2.2")]).unwrap(), "0.0.0.0");
    }
}

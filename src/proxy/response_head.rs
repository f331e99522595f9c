//! The upstream's response head, as the client gets it.

use crate::http::headers;
use crate::routing::PrefixRestorer;
use crate::session::ResponseHead;
use crate::state::Route;
use crate::upstream::{ReceivedHead, Server};

/// The status, and the headers that are meant for the client. The gateway sends a Date of its own.
pub fn end_to_end(response: &ReceivedHead) -> ResponseHead<'_> {
    let mut head = ResponseHead::new(response.status);
    head.reason = response.reason.as_str().into();
    for (name, value) in response.fields() {
        if !headers::is_hop_by_hop(name) && !name.eq_ignore_ascii_case(b"date") {
            head.append(name, value);
        }
    }
    for nominated in response.items("connection") {
        head.remove(nominated);
    }
    head
}

/// The final response's head, with the route's changes. `public_host` is the host that the client
/// asked for.
pub fn for_client<'h>(
    response: &'h ReceivedHead,
    route: &'h Route,
    server: &Server,
    public_host: &[u8],
) -> ResponseHead<'h> {
    let mut head = end_to_end(response);
    if let Some(restorer) = &route.prefix_restorer {
        restore_prefix(&mut head, restorer, server, public_host);
    }
    if let Some(rules) = &route.policy.route.response_headers {
        for name in &rules.remove {
            head.remove(name);
        }
        for (name, value) in &rules.set {
            head.set(name, value.as_bytes());
        }
    }
    head
}

fn restore_prefix(
    head: &mut ResponseHead<'_>,
    restorer: &PrefixRestorer,
    server: &Server,
    public_host: &[u8],
) {
    let private_hosts = [server.default_host(), server.entry.authority()];
    for field in &mut head.fields {
        let restored = match field.name.to_ascii_lowercase().as_slice() {
            b"location" | b"content-location" => {
                restorer.location(&field.value, public_host, &private_hosts)
            }
            b"set-cookie" => restorer.cookie(&field.value),
            _ => None,
        };
        if let Some(value) = restored {
            field.value = value.into();
        }
    }
}

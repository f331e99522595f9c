//! The upstream's response head, as the client gets it.

use http::header::CONNECTION;
use pingora::http::ResponseHeader;

use crate::headers;
use crate::session::ResponseHead;

/// The status, and the headers that are meant for the client. The gateway sends a Date of its own.
pub fn end_to_end(response: &ResponseHeader) -> ResponseHead<'_> {
    let mut head = ResponseHead::new(response.status);
    head.reason = response.get_reason_phrase().unwrap_or_default().into();
    for (name, value) in response.case_header_iter() {
        let name = name.as_slice();
        if !headers::is_hop_by_hop(name) && !name.eq_ignore_ascii_case(b"date") {
            head.append(name, value.as_bytes());
        }
    }
    for nominated in headers::items(&response.headers, CONNECTION, b',') {
        head.remove(nominated);
    }
    head
}

//! Reads the API's own answer to a login, and adds tokens to it.

use http::HeaderMap;
use serde_json::Value;

use super::Order;
use super::claims::{abilities_in, id_in};
use crate::config::Login;
use crate::headers;
use crate::params::json;
use crate::store::Props;

/// Who logged in and what to give them, if this 2xx answer is a success.
pub fn success(login: &Login, headers: &HeaderMap, body: &[u8]) -> Option<(String, Order)> {
    let answer: Value = serde_json::from_slice(without_mark(body)).unwrap_or_default();
    if !login.when.iter().all(|(place, expected)| place.find(&answer) == Some(expected)) {
        return None;
    }
    let subject = match (&login.subject, &login.subject_header) {
        (Some(place), _) => id_in(place.find(&answer)?),
        (None, header) => id_in(&str::from_utf8(headers::single(headers, header.as_ref()?).ok()??).ok()?.into()),
    };
    // Old APIs answer a failed login with the id 0 or -1.
    let subject = subject.filter(|id| !id.parse::<i64>().is_ok_and(|number| number <= 0))?;
    let props: Props = login
        .props
        .iter()
        .map(|(name, place)| (name.clone(), place.find(&answer).cloned().unwrap_or_default()))
        .collect();
    let abilities =
        login.abilities.as_ref().and_then(|place| place.find(&answer)).map(abilities_in).unwrap_or_default();
    Some((
        subject,
        Order { abilities, pair: true, props: Some(props).filter(|props| !props.is_empty()), ..Order::default() },
    ))
}

/// The answer with the tokens in it, if it is a JSON object. Its own values keep their exact text.
pub fn with_tokens(login: &Login, body: &[u8], tokens: Props) -> Option<Vec<u8>> {
    let added: Props = match &login.into {
        Some(member) => [(member.clone(), tokens.into())].into_iter().collect(),
        None => tokens,
    };
    let own = json::members(without_mark(body), usize::MAX).ok()?;
    let own =
        own.iter().filter(|(name, _)| !added.contains_key(&**name)).map(|(name, value)| (&**name, value.to_string()));
    let members = own.chain(added.iter().map(|(name, value)| (name.as_str(), value.to_string())));
    let members: Vec<String> = members.map(|(name, value)| format!("{}:{value}", Value::from(name))).collect();
    Some(format!("{{{}}}", members.join(",")).into_bytes())
}

/// A PHP file saved with a byte-order mark prints it before every answer.
fn without_mark(body: &[u8]) -> &[u8] {
    body.strip_prefix(b"\xef\xbb\xbf").unwrap_or(body)
}

//! The client's side, for `sign`.

use anyhow::Context;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::{HeaderMap, HeaderName, Method};
use jiff::Timestamp;

use super::captures::Captures;
use super::digest::{digest, secret_bytes};
use super::message::Message;
use super::oauth1::{Base, Parts, Protocol, has_form};
use super::rfc9421::Signature;
use super::text::{Signable, with_parameters};
use crate::config::scheme::{
    Described, Encoding, Hash, OAUTH_BODY_HASH, ParamSource, Part, Place, Scheme, SchemeKind,
    Variable,
};
use crate::http::Head;
use crate::http::params::{BodyKind, form_encode};
use crate::store::App;
use crate::util::encoding;
use crate::util::secret;

/// A request before and after it is signed.
#[derive(Clone, Debug)]
pub struct Draft {
    pub method: Method,
    pub is_https: bool,
    pub host: String,
    pub target: String,
    pub headers: HeaderMap,
    pub body: String,
}

impl Draft {
    pub fn head(&self) -> Head<'_> {
        Head {
            method: &self.method,
            target: self.target.as_bytes(),
            host: Some(self.host.as_bytes()),
            headers: &self.headers,
            is_http_10: false,
            has_two_framings: false,
        }
    }

    pub fn uri_scheme(&self) -> &'static str {
        if self.is_https { "https" } else { "http" }
    }

    pub fn add_parameter(&mut self, source: ParamSource, name: &str, value: &str) {
        let text = match source {
            ParamSource::Query if !self.target.contains('?') => {
                self.target.push('?');
                &mut self.target
            }
            ParamSource::Query => &mut self.target,
            ParamSource::Body => &mut self.body,
        };
        if !text.is_empty() && !text.ends_with('?') {
            text.push('&');
        }
        *text += &[name, value]
            .map(|part| form_encode(part.as_bytes()))
            .join("=");
    }

    fn set_header(&mut self, name: HeaderName, value: &str) -> anyhow::Result<()> {
        let value = value
            .parse()
            .with_context(|| format!("{name} cannot hold its value"))?;
        self.headers.insert(name, value);
        Ok(())
    }
}

pub fn sign(scheme: &Scheme, app: &App, draft: &mut Draft, now: Timestamp) -> anyhow::Result<()> {
    let secret = secret_bytes(&scheme.secret, &app.keys.key)?;
    let nonce = encoding::hex(secret::random_bytes::<8>());
    match &scheme.kind {
        SchemeKind::Rfc9421(required) => {
            let parameters = format!(
                ";created={};keyid={:?};nonce=\"{nonce}\"",
                now.as_second(),
                app.id.as_str()
            );
            sign_rfc9421(required, &parameters, &secret, draft)
        }
        SchemeKind::Oauth1 { .. } => sign_oauth1(&app.id, &nonce, now, &secret, draft),
        SchemeKind::Described(described) => {
            // Kraken and others want a nonce that is a growing number.
            let captures = Captures {
                signatures: Vec::new(),
                key_id: Some(app.id.as_bytes().into()),
                timestamp: described
                    .time
                    .write(now, &described.timezone)
                    .map(Into::into),
                nonce: Some(now.as_microsecond().to_string().into()),
            };
            sign_described(described, captures, &secret, draft)
        }
    }
}

fn sign_described(
    scheme: &Described,
    mut captures: Captures,
    secret: &[u8],
    draft: &mut Draft,
) -> anyhow::Result<()> {
    let mut places: Vec<&Place> = Vec::new();
    for read in &scheme.read {
        if !places.contains(&&read.place) {
            places.push(&read.place);
        }
    }
    let has_signature = |place: &&Place| {
        scheme
            .read
            .iter()
            .any(|read| read.place == **place && read.pattern.has(Variable::Signature))
    };
    let (last, first): (Vec<_>, Vec<_>) = places.into_iter().partition(has_signature);
    for place in first {
        put(scheme, place, &captures, draft)?;
    }
    if let Some(name) = &scheme.params.body_hash
        && !draft.body.is_empty()
        && BodyKind::of(&draft.method, &draft.headers) != Some(BodyKind::Form)
    {
        draft.add_parameter(
            ParamSource::Query,
            name,
            &encoding::hex(digest(Hash::Sha256, None, draft.body.as_bytes())),
        );
    }
    let message = Message {
        body: draft.body.clone().into(),
        ..Message::new(scheme, draft.head())?
    };
    let signature = with_parameters(scheme, &message, usize::MAX, |parameters| {
        Signable {
            scheme,
            message: &message,
            parameters,
            captures: &captures,
        }
        .signature(secret)
    })?;
    captures.signatures.push(match scheme.encoding {
        Encoding::Hex => encoding::hex(signature).into(),
        Encoding::Base64 => STANDARD.encode(signature).into(),
    });
    last.into_iter()
        .try_for_each(|place| put(scheme, place, &captures, draft))
}

/// Writes all the entries of `read` that share one place.
fn put(
    scheme: &Described,
    place: &Place,
    captures: &Captures,
    draft: &mut Draft,
) -> anyhow::Result<()> {
    let entries: Vec<_> = scheme
        .read
        .iter()
        .filter(|read| read.place == *place)
        .collect();
    let fill = |part: &Part| match part {
        Part::Literal(text) => text.clone(),
        Part::Variable(variable) => {
            String::from_utf8_lossy(captures.get(*variable).unwrap_or_default()).into()
        }
        _ => String::new(),
    };
    let items: Vec<String> = entries
        .iter()
        .map(|read| read.pattern.0.iter().map(fill).collect())
        .collect();
    let first = entries[0];
    let joined = first
        .split
        .as_ref()
        .map_or_else(|| items[0].clone(), |separator| items.join(separator));
    let value = first.prefix.clone()
        + &if first.is_base64 {
            STANDARD.encode(joined)
        } else {
            joined
        };
    let name = match place {
        Place::Header(name) => return draft.set_header(name.clone(), &value),
        Place::Param(name) => name,
    };
    let is_form = BodyKind::of(&draft.method, &draft.headers) == Some(BodyKind::Form);
    let needs_body = is_form
        && !scheme.signs_param(name, ParamSource::Query)
        && scheme.signs_param(name, ParamSource::Body)
        && !scheme.is_signature_param(name.as_bytes());
    draft.add_parameter(
        if needs_body {
            ParamSource::Body
        } else {
            ParamSource::Query
        },
        name,
        &value,
    );
    Ok(())
}

fn sign_rfc9421(
    required: &[String],
    parameters: &str,
    secret: &[u8],
    draft: &mut Draft,
) -> anyhow::Result<()> {
    let header = HeaderName::from_static;
    let mut components = vec!["@method", "@authority", "@path", "@query"];
    if !draft.body.is_empty() {
        let hash = STANDARD.encode(digest(Hash::Sha256, None, draft.body.as_bytes()));
        draft.set_header(header("content-digest"), &format!("sha-256=:{hash}:"))?;
        components.push("content-digest");
    }
    components.extend(
        required.iter().map(String::as_str).filter(|name| {
            !name.starts_with('@') && !matches!(*name, "created" | "content-digest")
        }),
    );
    let input = format!("(\"{}\"){parameters}", components.join("\" \""));
    let signature = Signature::unsigned(&input).context("the app's id is not printable ASCII")?;
    let base = signature.base(draft.head(), draft.uri_scheme(), usize::MAX)?;
    draft.set_header(header("signature-input"), &format!("sig={input}"))?;
    draft.set_header(
        header("signature"),
        &format!(
            "sig=:{}:",
            STANDARD.encode(digest(Hash::Sha256, Some(secret), &base))
        ),
    )
}

fn sign_oauth1(
    consumer: &str,
    nonce: &str,
    now: Timestamp,
    secret: &[u8],
    draft: &mut Draft,
) -> anyhow::Result<()> {
    let mut pairs = vec![
        ("oauth_consumer_key", consumer.to_owned()),
        ("oauth_nonce", nonce.to_owned()),
        ("oauth_signature_method", "HMAC-SHA256".to_owned()),
        ("oauth_timestamp", now.as_second().to_string()),
    ];
    if !draft.body.is_empty() && !has_form(draft.head()) {
        let hash = digest(Hash::Sha256, None, draft.body.as_bytes());
        pairs.push((OAUTH_BODY_HASH, STANDARD.encode(hash)));
    }
    let as_bytes = |(name, value): (&str, String)| (name.into(), value.into());
    let protocol = Protocol::for_header(pairs.iter().cloned().map(as_bytes).collect());
    let parts = Parts::new(draft.head(), &draft.body.clone().into());
    let signature = Base::new(parts, &protocol, usize::MAX)?.signature(draft.uri_scheme(), secret);
    pairs.push(("oauth_signature", STANDARD.encode(signature)));
    let item =
        |(name, value): (&str, String)| format!("{name}=\"{}\"", form_encode(value.as_bytes()));
    let items: Vec<String> = pairs.into_iter().map(item).collect();
    draft.set_header(
        http::header::AUTHORIZATION,
        &format!("OAuth {}", items.join(", ")),
    )
}

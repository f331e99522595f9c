//! Shows what a scheme expected, and finds what a client did wrong by trying the usual mistakes.

use bytes::Bytes;
use jiff::Timestamp;
use serde_json::Value;

use super::captures::Captures;
use super::digest::{digest, secret_bytes};
use super::message::Message;
use super::oauth1::{Base, Parts, Protocol};
use super::rfc9421::{Signature, URI_SCHEMES};
use super::text::{Signable, with_parameters};
use crate::auth::AuthContext;
use crate::auth::methods::tcx::stamp::{skew_in_words, zone_that_fits};
use crate::config::scheme::{
    Described, Encoding, Hash, Order, Part, Scheme, SchemeKind, TimeFormat,
};
use crate::http::Head;
use crate::http::rejection::{AppFailure, Rejection, SchemeFailure};
use crate::store::App;
use crate::util::encoding::{self, decode_either_base64};
use crate::util::secret::ExposeSecret;
use crate::util::text::shown;

const NO_USUAL_MISTAKE: &str = "no usual mistake gives this signature: the client has another key, \
    signs another text, or the request changed after it was signed";

pub struct SchemeAttempt<'a> {
    pub auth: AuthContext<'a>,
    pub scheme: &'a Scheme,
    pub head: Head<'a>,
    pub body: Bytes,
}

/// A request and a scheme as the client may have understood them.
#[derive(Clone)]
struct Reading {
    scheme: Described,
    message: Message,
    /// `None` for the right one.
    mistake: Option<&'static str>,
}

impl SchemeAttempt<'_> {
    /// `None` for a request that does not use the scheme.
    pub fn expected_text(&self) -> Option<String> {
        let text = match &self.scheme.kind {
            SchemeKind::Described(described) => self
                .reading(described)
                .and_then(|reading| self.with(&reading, |signable| signable.masked_text())),
            SchemeKind::Oauth1 { .. } => self.oauth1().map(|(_, base)| base.text("https").into()),
            SchemeKind::Rfc9421(_) => self
                .bases()
                .map(|(_, [https, _])| https)
                .map_err(Into::into),
        };
        match text {
            Ok(text) => Some(format!("\"{}\"", shown(&text))),
            Err(Rejection::Scheme(SchemeFailure::SignatureMissing)) => None,
            Err(rejection) => Some(format!("none can be made: {rejection}")),
        }
    }

    pub fn mistakes(&self, failure: &SchemeFailure, app: Option<&App>) -> Vec<String> {
        match (failure, app) {
            (SchemeFailure::SignatureMismatch | SchemeFailure::KeyUnusable, Some(app)) => {
                let found = self
                    .in_signature(app)
                    .unwrap_or_else(|| vec![NO_USUAL_MISTAKE]);
                found.into_iter().map(String::from).collect()
            }
            (SchemeFailure::TimestampInvalid | SchemeFailure::TimestampSkew { .. }, _) => {
                self.in_timestamp(failure).into_iter().collect()
            }
            (SchemeFailure::App(AppFailure::SchemeNotAllowed), Some(app)) => {
                let schemes: Vec<&str> = app
                    .policy
                    .schemes()
                    .chain([self.scheme.name.as_str()])
                    .collect();
                vec![format!(
                    "`app set {} --schemes {}` would allow it",
                    app.id,
                    schemes.join(",")
                )]
            }
            _ => Vec::new(),
        }
    }

    fn in_signature(&self, app: &App) -> Option<Vec<&'static str>> {
        let secrets = self.secrets(app);
        let in_key = |is_signer: &dyn Fn(&[u8]) -> bool| {
            let (_, mistake) = secrets.iter().find(|(secret, _)| is_signer(secret))?;
            Some(Vec::from_iter(*mistake))
        };
        let described = match &self.scheme.kind {
            SchemeKind::Described(described) => described,
            SchemeKind::Oauth1 { .. } => {
                let (protocol, base) = self.oauth1().ok()?;
                return in_key(&|secret| base.is_signed_by(&protocol, secret) == Ok(true));
            }
            SchemeKind::Rfc9421(_) => {
                let (signature, bases) = self.bases().ok()?;
                return in_key(&|secret| {
                    let signature_of = |base: &Vec<u8>| digest(Hash::Sha256, Some(secret), base);
                    bases
                        .iter()
                        .map(signature_of)
                        .any(|own| own == signature.bytes)
                });
            }
        };
        for reading in variations(self.reading(described).ok()?) {
            for (secret, key_mistake) in &secrets {
                if self.with(&reading, |signable| signable.is_signed_by(secret)) == Ok(true) {
                    return Some(key_mistake.iter().copied().chain(reading.mistake).collect());
                }
            }
        }
        None
    }

    /// The right one comes first.
    fn secrets(&self, app: &App) -> Vec<(Vec<u8>, Option<&'static str>)> {
        let whole = app.keys.key.expose_secret();
        let bare = whole.rsplit_once('_').map_or(whole, |(_, bare)| bare);
        let old = app
            .keys
            .old
            .as_ref()
            .and_then(|key| secret_bytes(&self.scheme.secret, key).ok());
        let candidates = [
            (secret_bytes(&self.scheme.secret, &app.keys.key).ok(), None),
            (
                Some(whole.into()),
                Some(
                    "the key was used as text, whole: the scheme decodes it or removes its prefix",
                ),
            ),
            (
                Some(bare.into()),
                Some("the key was used as text, without its prefix"),
            ),
            (
                decode_either_base64(bare.as_bytes()),
                Some(
                    "the key was decoded from base64 first: secret_encoding = \"base64\" would fit",
                ),
            ),
            (
                encoding::decode_hex(bare),
                Some("the key was decoded from hex first, and the scheme takes its text"),
            ),
            (
                Some(format!("{whole}\n").into()),
                Some("the key has a final newline, as from a file"),
            ),
            (
                old,
                Some("it was signed with the old key, whose overlap has ended"),
            ),
        ];
        candidates
            .into_iter()
            .filter_map(|(secret, mistake)| Some((secret?, mistake)))
            .collect()
    }

    fn in_timestamp(&self, failure: &SchemeFailure) -> Option<String> {
        let now = self.auth.now;
        if let SchemeKind::Described(described) = &self.scheme.kind {
            let sent = self
                .with(&self.reading(described).ok()?, |signable| {
                    Ok(signable.captures.timestamp.clone())
                })
                .ok()??;
            let is_near = |[instant, _]: [Timestamp; 2]| {
                (instant.as_second() - now.as_second()).abs() < 86_400
            };
            for (format, mistake) in [
                (
                    TimeFormat::Unix,
                    "the timestamp is in seconds: time = \"unix\" would fit",
                ),
                (
                    TimeFormat::UnixMillis,
                    "the timestamp is in milliseconds: time = \"unix_ms\" would fit",
                ),
            ] {
                if format != described.time
                    && format.read(&sent, &described.timezone).is_some_and(is_near)
                {
                    return Some(mistake.into());
                }
            }
            if let (SchemeFailure::TimestampSkew { ahead_seconds }, TimeFormat::Strftime(_)) =
                (failure, &described.time)
                && let Some(zone) = zone_that_fits(*ahead_seconds, &described.timezone, now)
            {
                let advice = format!("timezone = \"{zone}\" would fit");
                return Some(skew_in_words(*ahead_seconds, Some(advice)));
            }
        }
        match failure {
            SchemeFailure::TimestampSkew { ahead_seconds } => {
                Some(skew_in_words(*ahead_seconds, None))
            }
            _ => None,
        }
    }

    fn reading(&self, scheme: &Described) -> Result<Reading, Rejection> {
        let message = Message {
            body: self.body.clone(),
            ..Message::new(scheme, self.head)?
        };
        Ok(Reading {
            scheme: scheme.clone(),
            message,
            mistake: None,
        })
    }

    fn with<T>(
        &self,
        reading: &Reading,
        work: impl FnOnce(&Signable<'_>) -> Result<T, SchemeFailure>,
    ) -> Result<T, Rejection> {
        let Reading {
            scheme, message, ..
        } = reading;
        let mut captures = Captures::from_headers(scheme, message)?;
        with_parameters(
            scheme,
            message,
            self.auth.config.limits.max_parameters.get(),
            |parameters| {
                captures.add_parameters(scheme, parameters)?;
                captures.check_complete(scheme)?;
                work(&Signable {
                    scheme,
                    message,
                    parameters,
                    captures: &captures,
                })
            },
        )
    }

    fn oauth1(&self) -> Result<(Protocol, Base), Rejection> {
        let limit = self.auth.config.limits.max_parameters.get();
        let protocol = Protocol::read(self.head, limit)?;
        let base = Base::new(Parts::new(self.head, &self.body), &protocol, limit)?;
        Ok((protocol, base))
    }

    /// The first signature of RFC 9421, with its base for each scheme of the URI.
    fn bases(&self) -> Result<(Signature, [Vec<u8>; 2]), SchemeFailure> {
        let signature = Signature::all_in(self.head.headers)?.swap_remove(0);
        let limit = self.auth.config.limits.max_parameters.get();
        let [https, http] = URI_SCHEMES.map(|scheme| signature.base(self.head, scheme, limit));
        Ok((signature, [https?, http?]))
    }
}

/// The right reading, and then one for each usual mistake.
fn variations(right: Reading) -> Vec<Reading> {
    let mut all = vec![right.clone()];
    let mut add = |mistake, change: &dyn Fn(&mut Reading)| {
        let reading = all.push_mut(Reading {
            mistake: Some(mistake),
            ..right.clone()
        });
        change(reading);
    };
    add(
        "the parameters were signed unsorted, in the order in which they were sent",
        &|reading| reading.scheme.params.order = Order::AsSent,
    );
    add(
        "the parameters were sorted without regard to case",
        &|reading| reading.scheme.params.order = Order::ByNameWithoutCase,
    );
    let encoding_mistake = if right.scheme.params.encode {
        "the parameters were signed decoded, and the scheme percent-encodes them"
    } else {
        "the parameters were signed still encoded: params.encode = true would fit"
    };
    add(encoding_mistake, &|reading| {
        reading.scheme.params.encode ^= true
    });
    add(
        "the client and the scheme disagree on empty parameters: see params.skip_empty",
        &|reading| reading.scheme.params.skip_empty ^= true,
    );
    match right.scheme.encoding {
        Encoding::Hex => add(
            "the signature's encoding is base64, and hex is expected",
            &|reading| reading.scheme.encoding = Encoding::Base64,
        ),
        Encoding::Base64 => add(
            "the signature's encoding is hex, and base64 is expected",
            &|reading| reading.scheme.encoding = Encoding::Hex,
        ),
    }
    add(
        "the text was signed with a final newline, as `echo` adds",
        &|reading| reading.scheme.text.0.push(Part::Literal("\n".into())),
    );
    add(
        "the text was signed without its final newline",
        &|reading| {
            if let Some(Part::Literal(end)) = reading.scheme.text.0.last_mut() {
                end.truncate(end.trim_end_matches('\n').len());
            }
        },
    );
    let body = &right.message.body;
    for other in [[body, &b"\n"[..]].concat(), body.trim_ascii_end().to_vec()] {
        add(
            "the body has gained or lost a final newline since it was signed",
            &|reading| reading.message.body = other.clone().into(),
        );
    }
    for other in other_layouts(body) {
        add(
            "the body was reformatted after it was signed: sign the very bytes that are sent",
            &|reading| reading.message.body = other.clone(),
        );
    }
    all
}

/// The same JSON as the usual libraries write it.
fn other_layouts(body: &[u8]) -> Vec<Bytes> {
    let Ok(mut value) = serde_json::from_slice::<Value>(body) else {
        return Vec::new();
    };
    let mut layouts = Vec::new();
    for _as_sent_and_then_sorted in 0..2 {
        let indented = format!("{value:#}");
        let indent_of = |line: &str| line.len() - line.trim_start().len();
        let wide: Vec<String> = indented
            .lines()
            .map(|line| " ".repeat(indent_of(line)) + line)
            .collect();
        let spaced = indented
            .lines()
            .map(|line| line.trim_start().to_owned() + if line.ends_with(',') { " " } else { "" })
            .collect();
        layouts.extend([value.to_string(), wide.join("\n"), spaced, indented]);
        value.sort_all_objects();
    }
    let escape = |text: &String| {
        let units = text.encode_utf16().map(|unit| match u8::try_from(unit) {
            Ok(byte) if byte.is_ascii() => char::from(byte).to_string(),
            _ => format!("\\u{unit:04x}"),
        });
        units.collect::<String>()
    };
    let in_ascii: Vec<String> = layouts.iter().map(escape).collect();
    let as_php = in_ascii.iter().map(|text| text.replace('/', "\\/"));
    layouts
        .into_iter()
        .chain(in_ascii.clone())
        .chain(as_php)
        .map(Bytes::from)
        .collect()
}

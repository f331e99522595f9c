//! One sign-in, between leaving for the provider and coming back. Nothing of it is stored: `state`
//! carries it, sealed under the browser's binding, from which the nonce and PKCE's verifier follow.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jiff::Timestamp;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use sha2::{Digest, Sha256};

use super::cookies::Binding;
use crate::store::TokenHash;
use crate::util::clock;
use crate::util::secret::{self, ExposeSecret, Seal, Secret};

pub const LIFETIME: Duration = Duration::from_hours(1);
/// It travels in the provider's URL, whose length some providers limit.
const MAX_TARGET: usize = 1_200;
const ESCAPED_IN_TARGET: &AsciiSet = &CONTROLS.add(b' ').add(b'\\');

/// A client can seal any flow under a binding of its own, so `host` is checked again at the end.
pub struct Flow {
    binding: Secret,
    id: String,
    pub began: Timestamp,
    pub host: String,
    pub target: Target,
}

/// A path and a query. It only ever follows one of our own origins.
#[derive(Clone)]
pub struct Target(String);

impl Target {
    /// What is too long loses its query. What is no path becomes `/`.
    pub fn new(sent: &[u8]) -> Self {
        let whole = percent_encode(sent, ESCAPED_IN_TARGET).to_string();
        let path = whole.split('?').next().unwrap_or_default();
        let fits = |text: &&str| text.starts_with('/') && text.len() <= MAX_TARGET;
        let kept = [whole.as_str(), path].into_iter().find(fits).unwrap_or("/");
        // Alone, `//name` would be another host.
        Self(format!("/{}", kept.trim_start_matches('/')))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Flow {
    pub fn new(binding: &Binding, host: &str, target: Target, now: Timestamp) -> Self {
        Self {
            binding: binding.secret.clone(),
            id: secret::random(22).expose_secret().to_owned(),
            began: now,
            host: host.to_owned(),
            target,
        }
    }

    pub fn state(&self, guard: &str) -> String {
        let Self { id, host, .. } = self;
        let plain = format!(
            "{id} {} {host} {}",
            self.began.as_millisecond(),
            self.target.0
        );
        URL_SAFE_NO_PAD.encode(seal_of(&self.binding).seal(plain.as_bytes(), guard))
    }

    /// `None` unless a browser with one of these bindings began it.
    pub fn from_state(state: &[u8], guard: &str, bindings: &[Binding]) -> Option<Self> {
        let sealed =
            Some(URL_SAFE_NO_PAD.decode(state).ok()?).filter(|own| own.len() < 2 * MAX_TARGET)?;
        let open = |binding: &Binding| {
            let plain = seal_of(&binding.secret).open(&sealed, guard)?;
            Some((binding.secret.clone(), String::from_utf8(plain).ok()?))
        };
        let (binding, plain) = bindings.iter().find_map(open)?;
        let mut parts = plain.splitn(4, ' ');
        Some(Self {
            binding,
            id: parts.next()?.to_owned(),
            began: clock::from_millis(parts.next()?.parse().ok()?),
            host: parts.next()?.to_owned(),
            target: Target::new(parts.next()?.as_bytes()),
        })
    }

    pub fn has_expired(&self, now: Timestamp) -> bool {
        now >= clock::after(self.began, LIFETIME)
    }

    /// Tells it from every other, and reveals nothing.
    pub fn hash(&self) -> TokenHash {
        TokenHash::of(self.derived("hash").expose_secret().as_bytes())
    }

    pub fn nonce(&self) -> Secret {
        self.derived("nonce")
    }

    pub fn verifier(&self) -> Secret {
        self.derived("verifier")
    }

    /// RFC 7636's S256.
    pub fn challenge(&self) -> String {
        URL_SAFE_NO_PAD.encode(Sha256::digest(self.verifier().expose_secret()))
    }

    fn derived(&self, purpose: &str) -> Secret {
        let key = self.binding.expose_secret().as_bytes();
        let tag = secret::hmac::<Sha256>(key, format!("{purpose} {}", self.id).as_bytes());
        URL_SAFE_NO_PAD.encode(tag).into()
    }
}

fn seal_of(binding: &Secret) -> Seal {
    Seal::new(binding.expose_secret().as_bytes(), "sign-in")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_is_always_a_short_path() {
        let long = format!("/report?rows={}", "1,".repeat(MAX_TARGET));
        for (sent, kept) in [
            ("/orders?page=2&q=a%20b", "/orders?page=2&q=a%20b"),
            ("//evil.example/", "/evil.example/"),
            ("/\\evil.example", "/%5Cevil.example"),
            ("/a\r\nSet-Cookie: é", "/a%0D%0ASet-Cookie:%20%C3%A9"),
            ("https://evil.example/", "/"),
            ("@evil.example", "/"),
            (&long, "/report"),
            (&long.replace('?', "/"), "/"),
        ] {
            assert_eq!(Target::new(sent.as_bytes()).as_str(), kept);
        }
    }
}

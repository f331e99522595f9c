//! A `basic` guard checks passwords against an htpasswd file.

mod hashes;
mod workers;

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use parking_lot::RwLock;
use ring::hmac;
use subtle::ConstantTimeEq;

use self::hashes::PasswordHash;
use super::source::malformed;
use crate::config::{BasicGuard, Source};
use crate::http::rejection::{Fault, GuardFailure, Rejection};
use crate::util::encoding::decode_base64;
use crate::util::single_flight::SingleFlight;
use crate::util::{secret, text};

/// Of a name and a password together. SHA-crypt's time grows with the square of the length.
const MAX_CREDENTIAL: usize = 512;

/// A name and a password under a key that never leaves this process.
type Tag = [u8; 32];

pub struct Passwords {
    by_name: HashMap<Arc<str>, Arc<Account>>,
    /// An unknown name is checked against one of these, so that it takes as long as a known one.
    in_order: Vec<Arc<Account>>,
    checking: SingleFlight<Tag, Option<bool>>,
}

struct Account {
    name: Arc<str>,
    hash: PasswordHash,
    /// Of the last password that was right.
    accepted: RwLock<Option<Tag>>,
}

impl Passwords {
    /// An account that has not changed keeps what it has accepted.
    pub fn load(
        guard: &str,
        config: &BasicGuard,
        source: &Source,
        previous: Option<&Self>,
    ) -> anyhow::Result<Self> {
        let key = format!("guards.{guard}.file");
        let problem = |line: usize, message: &str| {
            source.problem(
                &key,
                format!("{}: line {line}: {message}", config.file.display()),
            )
        };
        let text = text::decode(&source.read_file(&key, &config.file)?)
            .map_err(|line| problem(line, "expected UTF-8"))?;
        let mut passwords = Self {
            by_name: HashMap::new(),
            in_order: Vec::new(),
            checking: SingleFlight::new(workers::MAX_WAITING),
        };
        for (line, number) in text.lines().map(str::trim).zip(1..) {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let account = Account::parse(line).map_err(|message| problem(number, message))?;
            let earlier = previous.and_then(|old| old.by_name.get(&account.name));
            let account = earlier
                .filter(|earlier| earlier.hash == account.hash)
                .map_or_else(|| Arc::new(account), Arc::clone);
            // As in Apache and nginx, a name's first line counts.
            if !passwords.by_name.contains_key(&account.name) {
                passwords
                    .by_name
                    .insert(account.name.clone(), account.clone());
                passwords.in_order.push(account);
            }
        }
        Ok(passwords)
    }

    /// The name in `base64(name:password)`, if the password is right.
    pub async fn user_of(&self, presented: &[u8]) -> Result<Arc<str>, Rejection> {
        let decoded = decode_base64(presented).filter(|decoded| decoded.len() <= MAX_CREDENTIAL);
        let decoded = decoded.ok_or_else(|| malformed("it is not base64 of at most 512 bytes"))?;
        let colon = memchr::memchr(b':', &decoded).ok_or_else(|| malformed("it has no colon"))?;
        let (name, password) = (&decoded[..colon], &decoded[colon + 1..]);
        let tag = tag_of(&decoded);
        let account = str::from_utf8(name)
            .ok()
            .and_then(|name| self.by_name.get(name));
        if let Some(account) = account
            && account
                .accepted
                .read()
                .is_some_and(|accepted| accepted.ct_eq(&tag).into())
        {
            return Ok(account.name.clone());
        }

        let stand_in = self
            .stand_in_for(name)
            .ok_or(GuardFailure::PasswordMismatch)?;
        let checked = account.unwrap_or(stand_in).clone();
        let password = password.to_vec();
        let check = workers::run(move || checked.hash.is_of(&password));
        let is_right = Box::pin(self.checking.run(tag, check))
            .await
            .flatten()
            .ok_or(Fault::PasswordsBusy)?;
        let account = account
            .filter(|_| is_right)
            .ok_or(GuardFailure::PasswordMismatch)?;
        *account.accepted.write() = Some(tag);
        Ok(account.name.clone())
    }

    /// Always the same for one name, since accounts may differ in cost.
    fn stand_in_for(&self, name: &[u8]) -> Option<&Arc<Account>> {
        let number = secret::fingerprint(&tag_of(name)).cast_unsigned() as usize;
        self.in_order.get(number.checked_rem(self.in_order.len())?)
    }
}

impl Account {
    /// nginx allows a comment as a third field.
    fn parse(line: &str) -> Result<Self, &'static str> {
        let mut fields = line.split(':');
        let (Some(name), Some(hash)) = (
            fields.next().filter(|name| text::is_id(name)),
            fields.next(),
        ) else {
            return Err("expected NAME:HASH");
        };
        let hash = PasswordHash::parse(hash).ok_or(
            "expected a hash of bcrypt, apr1, SHA-1 or SHA-crypt; `htpasswd -B` makes one",
        )?;
        Ok(Self {
            name: name.into(),
            hash,
            accepted: RwLock::new(None),
        })
    }
}

fn tag_of(text: &[u8]) -> Tag {
    static KEY: LazyLock<hmac::Key> =
        LazyLock::new(|| hmac::Key::new(hmac::HMAC_SHA256, &secret::random_bytes::<32>()));
    let mut tag = Tag::default();
    tag.copy_from_slice(hmac::sign(&KEY, text).as_ref());
    tag
}

//! The accounts of an htpasswd file, and the passwords that they have accepted.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, LazyLock};

use parking_lot::RwLock;
use sha2::Sha256;
use subtle::ConstantTimeEq;

use super::hashes::PasswordHash;
use super::workers;
use crate::auth::guard::source::malformed;
use crate::config::{BasicGuard, Source};
use crate::http::rejection::{Fault, GuardFailure, Rejection};
use crate::util::encoding::decode_base64;
use crate::util::single_flight::SingleFlight;
use crate::util::{secret, text};

/// Of a name and a password together. SHA-crypt's time grows with the square of the length.
const MAX_CREDENTIAL: usize = 512;
/// Leaves room for base64 with blanks in it.
const MAX_ENCODED: usize = 2 * MAX_CREDENTIAL;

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
        let mut names = HashSet::new();
        for (line, number) in text.lines().zip(1..) {
            // Joined files keep their byte-order marks.
            let line = line.trim_start_matches('\u{feff}').trim();
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let (name, hash) = parse_line(line).map_err(|message| problem(number, message))?;
            // As in Apache and nginx, a name's first line counts. A locked name stays unknown.
            let is_first = names.insert(name);
            let Some(hash) = hash.filter(|_| is_first) else {
                continue;
            };
            let account = match previous.and_then(|old| old.by_name.get(name)) {
                Some(earlier) if earlier.hash == hash => earlier.clone(),
                _ => Arc::new(Account {
                    name: name.into(),
                    hash,
                    accepted: RwLock::new(None),
                }),
            };
            passwords
                .by_name
                .insert(account.name.clone(), account.clone());
            passwords.in_order.push(account);
        }
        Ok(passwords)
    }

    /// The name in `base64(name:password)`, if the password is right.
    pub async fn user_of(&self, presented: &[u8]) -> Result<Arc<str>, Rejection> {
        let decoded = Some(presented)
            .filter(|encoded| encoded.len() <= MAX_ENCODED)
            .and_then(decode_base64)
            .filter(|decoded| decoded.len() <= MAX_CREDENTIAL);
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

/// A name and its hash, which a locked account lacks. nginx allows a comment as a third field.
fn parse_line(line: &str) -> Result<(&str, Option<PasswordHash>), &'static str> {
    let mut fields = line.split(':');
    let (Some(name), Some(hash)) = (
        fields.next().filter(|name| text::is_id(name)),
        fields.next(),
    ) else {
        return Err("expected NAME:HASH");
    };
    if hash.starts_with(['!', '*']) {
        return Ok((name, None));
    }
    let hash = PasswordHash::parse(hash)
        .ok_or("expected a hash of bcrypt, apr1, SHA-1 or SHA-crypt; `htpasswd -B` makes one")?;
    Ok((name, Some(hash)))
}

fn tag_of(text: &[u8]) -> Tag {
    static KEY: LazyLock<[u8; 32]> = LazyLock::new(secret::random_bytes);
    secret::hmac::<Sha256>(&*KEY, text).into()
}

//! The hashes that htpasswd writes.

use md5::{Digest, Md5};
use sha_crypt::{PasswordVerifier, ShaCrypt};
use sha1::Sha1;

use crate::util::encoding::decode_base64;
use crate::util::secret;

const CRYPT_ALPHABET: &[u8; 64] =
    b"./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";

/// Has no `Debug`, since a weak password can be found from its hash.
#[derive(PartialEq)]
pub enum PasswordHash {
    Bcrypt(String),
    ShaCrypt(String),
    /// Apache's apr1, or the original, which differs only in its prefix.
    Md5Crypt {
        prefix: &'static str,
        salt: String,
        digest: String,
    },
    Sha1(Vec<u8>),
}

impl PasswordHash {
    /// `None` for a password in clear and for DES, which reads only eight characters.
    pub fn parse(text: &str) -> Option<Self> {
        if let Some(encoded) = text.strip_prefix("{SHA}") {
            return decode_base64(encoded.as_bytes())
                .filter(|digest| digest.len() == 20)
                .map(Self::Sha1);
        }
        let md5 = |prefix, salt: &str, digest: &str| Self::Md5Crypt {
            prefix,
            salt: salt.into(),
            digest: digest.into(),
        };
        match text.split('$').collect::<Vec<_>>()[..] {
            ["", "2a" | "2b" | "2y", _, _] => text
                .parse::<bcrypt::HashParts>()
                .ok()
                .map(|_| Self::Bcrypt(text.into())),
            ["", "5", _, .., digest] if digest.len() == 43 => Some(Self::ShaCrypt(text.into())),
            ["", "6", _, .., digest] if digest.len() == 86 => Some(Self::ShaCrypt(text.into())),
            ["", "apr1", salt, digest] if digest.len() == 22 => Some(md5("$apr1$", salt, digest)),
            ["", "1", salt, digest] if digest.len() == 22 => Some(md5("$1$", salt, digest)),
            _ => None,
        }
    }

    pub fn is_of(&self, password: &[u8]) -> bool {
        match self {
            Self::Bcrypt(hash) => bcrypt::verify(password, hash).unwrap_or(false),
            Self::ShaCrypt(hash) => ShaCrypt::default()
                .verify_password(password, hash.as_str())
                .is_ok(),
            Self::Md5Crypt {
                prefix,
                salt,
                digest,
            } => secret::same(&md5_crypt(password, prefix, salt), digest.as_bytes()),
            Self::Sha1(digest) => secret::same(&Sha1::digest(password), digest),
        }
    }
}

/// The last field of the hash. The crates that have this algorithm depend on outdated ones.
fn md5_crypt(password: &[u8], prefix: &str, salt: &str) -> Vec<u8> {
    let alternate = Md5::digest([password, salt.as_bytes(), password].concat());
    let mut start = [password, prefix.as_bytes(), salt.as_bytes()].concat();
    start.extend(alternate.iter().cycle().take(password.len()));
    let mut bits = password.len();
    while bits > 0 {
        start.push(if bits % 2 == 1 { 0 } else { password[0] });
        bits /= 2;
    }

    let mut digest = Md5::digest(start);
    for round in 0..1000_u32 {
        let (first, last) = if round % 2 == 1 {
            (password, &digest[..])
        } else {
            (&digest[..], password)
        };
        let mut hash = Md5::new_with_prefix(first);
        if !round.is_multiple_of(3) {
            hash.update(salt);
        }
        if !round.is_multiple_of(7) {
            hash.update(password);
        }
        digest = hash.chain_update(last).finalize();
    }

    let groups: [&[usize]; 6] = [
        &[0, 6, 12],
        &[1, 7, 13],
        &[2, 8, 14],
        &[3, 9, 15],
        &[4, 10, 5],
        &[11],
    ];
    let mut encoded = Vec::new();
    for group in groups {
        let number = group
            .iter()
            .fold(0, |number, &index| number << 8 | usize::from(digest[index]));
        encoded.extend((0..=group.len()).map(|digit| CRYPT_ALPHABET[number >> (6 * digit) & 63]));
    }
    encoded
}

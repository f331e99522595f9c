//! Making, comparing and sealing secrets.

use aws_lc_rs::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce};
use aws_lc_rs::hkdf;
use hmac::digest::Output;
use hmac::{EagerHash, Hmac, KeyInit, Mac};
pub use secrecy::{ExposeSecret, SecretString as Secret};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the system has a random number generator");
    bytes
}

/// `length` uniformly random characters of `0-9a-zA-Z`.
pub fn random(length: usize) -> Secret {
    const ALPHABET: &[u8] = b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ";
    let sixty_fourths = std::iter::repeat_with(random_bytes::<64>)
        .flatten()
        .map(|byte| usize::from(byte % 64));
    let text: String = sixty_fourths
        .filter_map(|index| ALPHABET.get(index))
        .map(|&c| char::from(c))
        .take(length)
        .collect();
    text.into()
}

/// Compares in constant time. Hashing first hides the lengths too.
pub fn same(a: &[u8], b: &[u8]) -> bool {
    Sha256::digest(a)
        .as_slice()
        .ct_eq(Sha256::digest(b).as_slice())
        .into()
}

pub fn hmac<H: EagerHash>(key: &[u8], text: &[u8]) -> Output<Hmac<H>> {
    let mac = Hmac::<H>::new_from_slice(key).expect("HMAC takes a key of any length");
    mac.chain_update(text).finalize().into_bytes()
}

/// The start of SHA-256, for where a number must stand for some bytes on every node alike.
pub fn fingerprint(bytes: &[u8]) -> i64 {
    Sha256::digest(bytes)
        .iter()
        .take(8)
        .fold(0, |number, &byte| number << 8 | i64::from(byte))
}

/// ChaCha20-Poly1305 under a key derived from a secret.
pub struct Seal(LessSafeKey);

impl Seal {
    /// `purpose` keeps the keys of one secret apart.
    pub fn new(secret: &[u8], purpose: &str) -> Self {
        let master = hkdf::Salt::new(hkdf::HKDF_SHA256, b"tcx-gateway").extract(secret);
        let info = [purpose.as_bytes()];
        let key = master
            .expand(&info, &CHACHA20_POLY1305)
            .expect("a key is shorter than HKDF's limit");
        Self(LessSafeKey::new(key.into()))
    }

    /// The result opens only with the same `context`, so it cannot be moved to another record.
    pub fn seal(&self, plain: &[u8], context: &str) -> Vec<u8> {
        let nonce = random_bytes::<NONCE_LEN>();
        let mut sealed = plain.to_vec();
        self.0
            .seal_in_place_append_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::from(context),
                &mut sealed,
            )
            .expect("a record is shorter than ChaCha20's limit");
        [&nonce[..], &sealed].concat()
    }

    pub fn open(&self, sealed: &[u8], context: &str) -> Option<Vec<u8>> {
        let (nonce, sealed) = sealed.split_first_chunk::<NONCE_LEN>()?;
        let mut buffer = sealed.to_vec();
        let plain = self.0.open_in_place(
            Nonce::assume_unique_for_key(*nonce),
            Aad::from(context),
            &mut buffer,
        );
        plain.ok().map(|plain| plain.to_vec())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seal_opens_only_with_its_secret_purpose_and_context() {
        let sealed = Seal::new(b"one", "keys").seal(b"text", "shop");
        assert_eq!(
            Seal::new(b"one", "keys").open(&sealed, "shop").as_deref(),
            Some(&b"text"[..])
        );
        assert_eq!(Seal::new(b"two", "keys").open(&sealed, "shop"), None);
        assert_eq!(Seal::new(b"one", "pairs").open(&sealed, "shop"), None);
        assert_eq!(Seal::new(b"one", "keys").open(&sealed, "kiosk"), None);
    }

    #[test]
    fn random_secrets_use_the_whole_alphabet() {
        let seen: std::collections::BTreeSet<char> =
            random(10_000).expose_secret().chars().collect();
        assert_eq!(seen.len(), 62);
    }
}

//! `base64(hex(sha1(text + key + nonce)) + ":" + nonce)`.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use sha1::{Digest, Sha1};
use subtle::ConstantTimeEq;

use crate::auth::apps::MAX_APP_CREDENTIAL;
use crate::http::rejection::TcxFailure;
use crate::util::encoding::{self, decode_base64};

const MAX_NONCE: usize = 256;

/// Has no `Debug`: under the signature `none`, a pass is as good as the key.
#[derive(Clone)]
pub struct Pass {
    pub digest: [u8; 20],
    nonce: Vec<u8>,
}

impl Pass {
    pub fn parse(encoded: &[u8]) -> Result<Self, TcxFailure> {
        if encoded.len() > MAX_APP_CREDENTIAL {
            return Err(TcxFailure::PassMalformed);
        }
        decode_base64(encoded)
            .ok_or(TcxFailure::PassMalformed)
            .and_then(Self::from_decoded)
    }

    pub fn from_decoded(mut decoded: Vec<u8>) -> Result<Self, TcxFailure> {
        let mut digest = [0; 20];
        let Some((hex, [b':', nonce @ ..])) = decoded.split_at_checked(40) else {
            return Err(TcxFailure::PassMalformed);
        };
        // This decoder does not branch on the digits, which are as good as a secret.
        if nonce.contains(&b':') || base16ct::mixed::decode(hex, &mut digest).is_err() {
            return Err(TcxFailure::PassMalformed);
        }
        // SHA-1's padding is not printable, so nobody can extend a signed text through the nonce.
        if nonce.len() > MAX_NONCE || !nonce.iter().all(|byte| matches!(byte, b' '..=b'~')) {
            return Err(TcxFailure::NonceInvalid);
        }
        decoded.drain(..=40);
        Ok(Self {
            digest,
            nonce: decoded,
        })
    }

    /// Whether `key` signed the text that `hashed` has taken in. Clients hash the nonce as sent, or
    /// in lower case.
    pub fn signs(&self, hashed: &Sha1, key: &[u8]) -> bool {
        let keyed = hashed.clone().chain_update(key);
        let matches = |nonce: &[u8]| {
            bool::from(
                keyed
                    .clone()
                    .chain_update(nonce)
                    .finalize()
                    .as_slice()
                    .ct_eq(&self.digest),
            )
        };
        matches(&self.nonce)
            || (self.nonce.iter().any(u8::is_ascii_uppercase)
                && matches(&self.nonce.to_ascii_lowercase()))
    }
}

pub fn make(text: &[u8], key: &str, nonce: &str) -> String {
    let digest = Sha1::new()
        .chain_update(text)
        .chain_update(key)
        .chain_update(nonce)
        .finalize();
    STANDARD.encode(format!("{}:{nonce}", encoding::hex(digest)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nonce_has_at_most_256_bytes() {
        assert!(Pass::parse(make(b"", "key", &"n".repeat(256)).as_bytes()).is_ok());
        assert_eq!(
            Pass::parse(make(b"", "key", &"n".repeat(257)).as_bytes()).err(),
            Some(TcxFailure::NonceInvalid)
        );
    }
}

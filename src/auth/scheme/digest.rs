//! Hashes, HMACs, and the bytes that an app's key stands for.

use hmac::{KeyInit, Mac, SimpleHmac};
use md5::Md5;
use sha1::Sha1;
use sha2::digest::common::BlockSizeUser;
use sha2::{Digest, Sha256, Sha512};

use crate::config::SecretEncoding;
use crate::config::scheme::{Hash, SecretFormat};
use crate::http::rejection::SchemeFailure;
use crate::util::encoding::decode_either_base64;
use crate::util::secret::{ExposeSecret, Secret};

/// With a key, the HMAC.
pub fn digest(hash: Hash, key: Option<&[u8]>, text: &[u8]) -> Vec<u8> {
    match hash {
        Hash::Md5 => digest_with::<Md5>(key, text),
        Hash::Sha1 => digest_with::<Sha1>(key, text),
        Hash::Sha256 => digest_with::<Sha256>(key, text),
        Hash::Sha512 => digest_with::<Sha512>(key, text),
    }
}

fn digest_with<D: Digest + BlockSizeUser>(key: Option<&[u8]>, text: &[u8]) -> Vec<u8> {
    let Some(key) = key else {
        return D::digest(text).to_vec();
    };
    let mac = SimpleHmac::<D>::new_from_slice(key).expect("HMAC takes a key of any length");
    mac.chain_update(text).finalize().into_bytes().to_vec()
}

pub fn secret_bytes(format: &SecretFormat, key: &Secret) -> Result<Vec<u8>, SchemeFailure> {
    let key = key.expose_secret();
    let key = key.strip_prefix(&format.prefix).unwrap_or(key).as_bytes();
    let bytes = match format.encoding {
        SecretEncoding::Text => Some(key.to_vec()),
        SecretEncoding::Base64 => decode_either_base64(key),
    };
    bytes
        .filter(|bytes| !bytes.is_empty())
        .ok_or(SchemeFailure::KeyUnusable)
}

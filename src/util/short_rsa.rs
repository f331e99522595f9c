//! Verifies signatures of RSA keys that are a few bits short of 2048.
//!
//! Some generators make a key of 2047 bits when asked for 2048. aws-lc-rs refuses those, and has no
//! setting for it. This follows RFC 8017, and handles only public values.

use aws_lc_rs::digest::{self, Algorithm};
use aws_lc_rs::signature::{RsaParameters, RsaSignaturePadding};
use x509_parser::num_bigint::BigUint;

/// Of the modulus, and so of a signature.
const BYTES: usize = 256;

pub struct ShortKey {
    modulus: BigUint,
    exponent: BigUint,
}

impl ShortKey {
    /// `None` unless it is a sound key of 2041 to 2047 bits.
    pub fn new(modulus: &[u8], exponent: &[u8]) -> Option<Self> {
        let modulus = BigUint::from_bytes_be(modulus);
        let exponent = BigUint::from_bytes_be(exponent);
        let is_short = (2041..2048).contains(&modulus.bits());
        let is_sound = modulus.bit(0) && exponent.bit(0) && (2..=33).contains(&exponent.bits());
        (is_short && is_sound).then_some(Self { modulus, exponent })
    }

    pub fn verifies(&self, parameters: &RsaParameters, message: &[u8], signature: &[u8]) -> bool {
        let number = BigUint::from_bytes_be(signature);
        if signature.len() != BYTES || number >= self.modulus {
            return false;
        }
        let signed = number.modpow(&self.exponent, &self.modulus);
        let hash = parameters.digest_algorithm();
        let expected = match parameters.padding() {
            RsaSignaturePadding::PKCS1 => encode_pkcs1(hash, message),
            RsaSignaturePadding::PSS => encode_pss(hash, message, &signed, self.modulus.bits() - 1),
            _ => None,
        };
        // Encoding anew and comparing leaves nothing in the padding unchecked.
        expected == Some(signed)
    }
}

/// Section 9.2.
fn encode_pkcs1(hash: &'static Algorithm, message: &[u8]) -> Option<BigUint> {
    let numbered = [
        (1, &digest::SHA256),
        (2, &digest::SHA384),
        (3, &digest::SHA512),
    ];
    let (number, _) = numbered.into_iter().find(|&(_, own)| own == hash)?;
    let length = u8::try_from(hash.output_len()).ok()?;
    let digest_info = [
        &[0x30, 17 + length, 0x30, 13][..],
        // The hash's object identifier, 2.16.840.1.101.3.4.2.number, and its empty parameters.
        &[6, 9, 0x60, 0x86, 0x48, 1, 0x65, 3, 4, 2, number, 5, 0],
        &[4, length],
        digest::digest(hash, message).as_ref(),
    ]
    .concat();
    let padding = vec![0xff; BYTES - 3 - digest_info.len()];
    let encoded = [&[0, 1][..], &padding, &[0], &digest_info].concat();
    Some(BigUint::from_bytes_be(&encoded))
}

/// Section 9.1.1, in `bits` bits, with the salt that `signed` has. A salt is as long as the hash.
fn encode_pss(
    hash: &'static Algorithm,
    message: &[u8],
    signed: &BigUint,
    bits: u64,
) -> Option<BigUint> {
    let hash_length = hash.output_len();
    let block_length = usize::try_from(bits.div_ceil(8)).ok()? - hash_length - 1;
    let salt_start = block_length - hash_length;

    // A signature ends with the masked salt, the hash that the mask comes from, and one more byte.
    let signed = signed.to_bytes_be();
    let end = &signed[signed.len().checked_sub(2 * hash_length + 1)?..];
    let (masked_salt, stated_hash) = end[..2 * hash_length].split_at(hash_length);
    let salt = xor(
        masked_salt,
        &mask(hash, stated_hash, block_length)[salt_start..],
    );

    let salted = [&[0; 8], digest::digest(hash, message).as_ref(), &salt].concat();
    let salted_hash = digest::digest(hash, &salted);
    let block = [&vec![0; salt_start - 1][..], &[1], &salt].concat();
    let masked_block = xor(&block, &mask(hash, salted_hash.as_ref(), block_length));
    let encoded = [&masked_block, salted_hash.as_ref(), &[0xbc]].concat();
    Some(BigUint::from_bytes_be(&encoded) % (BigUint::from(1_u8) << bits))
}

/// MGF1, of appendix B.2.1.
fn mask(hash: &'static Algorithm, seed: &[u8], length: usize) -> Vec<u8> {
    let block = |counter: u32| digest::digest(hash, &[seed, &counter.to_be_bytes()].concat());
    let bytes = (0..).flat_map(|counter| block(counter).as_ref().to_vec());
    bytes.take(length).collect()
}

fn xor(one: &[u8], other: &[u8]) -> Vec<u8> {
    one.iter().zip(other).map(|(a, b)| a ^ b).collect()
}

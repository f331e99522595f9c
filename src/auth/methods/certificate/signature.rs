//! Which key signed a certificate or a revocation list.

use rustls::pki_types::SubjectPublicKeyInfoDer;
use webpki::RawPublicKeyEntity;

use crate::net::tls::{cryptography, der};

/// Both start with the signed part, which its algorithm and its signature follow.
pub fn is_signed_by(document: &[u8], key: &SubjectPublicKeyInfoDer<'_>) -> bool {
    let (Some(members), Ok(key)) = (der::members(document), RawPublicKeyEntity::try_from(key))
    else {
        return false;
    };
    let ([_, named, bits], Some(signed)) = (&members[..], der::first_member(document)) else {
        return false;
    };
    // A bit string starts with the number of its unused bits.
    let [0, signature @ ..] = bits.data else {
        return false;
    };
    let algorithms = cryptography().signature_verification_algorithms.all;
    algorithms.iter().any(|&algorithm| {
        algorithm.signature_alg_id().as_ref() == named.data
            && key.verify_signature(algorithm, signed, signature).is_ok()
    })
}
